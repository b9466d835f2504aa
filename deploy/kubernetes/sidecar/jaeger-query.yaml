# A plain Jaeger query service, which knows nothing of delagd.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: jaeger-query
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: jaeger-query
  template:
    metadata:
      labels:
        app.kubernetes.io/name: jaeger-query
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: jaeger-query
          image: jaegertracing/jaeger:2.20.0
          args: [--config, /etc/jaeger/config.yaml]
          ports:
            - {name: ui, containerPort: 16686}
          readinessProbe:
            httpGet: {path: /, port: ui}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/jaeger, readOnly: true}
      volumes:
        - {name: config, configMap: {name: jaeger-query}}
---
apiVersion: v1
kind: Service
metadata:
  name: jaeger-query
spec:
  selector:
    app.kubernetes.io/name: jaeger-query
  ports:
    - {name: http, port: 16686, targetPort: ui}
