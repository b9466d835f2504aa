apiVersion: apps/v1
kind: Deployment
metadata:
  name: delagd-dask-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      app.kubernetes.io/name: delagd-dask-scheduler
  template:
    metadata:
      labels:
        app.kubernetes.io/name: delagd-dask-scheduler
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: scheduler
          image: delagd
          command: [tini, --, dask, scheduler, --port=8786, --no-dashboard]
          ports:
            - {name: dask, containerPort: 8786}
            - {name: health, containerPort: 8787}
          readinessProbe:
            httpGet: {path: /health, port: health}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {sizeLimit: 256Mi}}
---
apiVersion: v1
kind: Service
metadata:
  name: delagd-dask-scheduler
spec:
  selector:
    app.kubernetes.io/name: delagd-dask-scheduler
  ports:
    - {name: dask, port: 8786, targetPort: dask}
