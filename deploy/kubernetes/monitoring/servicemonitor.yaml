apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: delagd
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: delagd
  endpoints:
    - port: http
      interval: 15s
      # Or a class's label `service` or `namespace` would give way to the target's, and arrive as `exported_service`.
      honorLabels: true
      relabelings:
        # Where delagd runs, whatever a class calls its namespace.
        - action: replace
          sourceLabels: [__meta_kubernetes_namespace]
          targetLabel: daemon_namespace
        # One instance name for every Pod, so that a trend stays one series across restarts.
        - action: replace
          sourceLabels: [__meta_kubernetes_service_name, __meta_kubernetes_namespace]
          separator: .
          targetLabel: instance
          replacement: $1.svc:11155
        - action: labeldrop
          regex: pod
