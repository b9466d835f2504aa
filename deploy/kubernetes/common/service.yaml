apiVersion: v1
kind: Service
metadata:
  name: delagd
  labels:
    app.kubernetes.io/name: delagd
spec:
  selector:
    delagd/daemon: "true" # not the name label, which in the sidecar's Pod is Jaeger's
  ports:
    - {name: http, port: 11155, targetPort: delagd}
