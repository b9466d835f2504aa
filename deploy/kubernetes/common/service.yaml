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
    # By number: before Kubernetes 1.32 a Service does not find a sidecar's port by its name.
    - {name: http, port: 11155, targetPort: 11155}
