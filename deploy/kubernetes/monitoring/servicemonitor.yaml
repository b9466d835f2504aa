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
      interval: 30s
      # One instance name for every Pod, so that a trend stays one series across restarts.
      relabelings:
        - action: replace
          sourceLabels: [__meta_kubernetes_service_name, __meta_kubernetes_namespace]
          separator: .
          targetLabel: instance
          replacement: $1.svc:11155
        - action: labeldrop
          regex: pod
