apiVersion: apps/v1
kind: Deployment
metadata:
  name: delagd-dask-worker
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: delagd-dask-worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: delagd-dask-worker
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: worker
          image: delagd
          # One thread, as an analysis holds Python's global lock: scale by replicas. Dask finds the memory limit itself.
          command: [tini, --, dask, worker, tcp://delagd-dask-scheduler:8786, --nthreads=1, --no-dashboard]
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {sizeLimit: 2Gi}}
