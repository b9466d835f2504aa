apiVersion: v1
kind: Service
metadata:
  {{- include "delagd.metadata" (dict "root" .) | nindent 2 }}
spec:
  {{- if .Values.sidecar }}
  publishNotReadyAddresses: true # the page stays reachable while Jaeger's container is not ready
  selector:
    delagd/daemon: "true"
  {{- else }}
  selector:
    {{- include "delagd.selector" . | nindent 4 }}
  {{- end }}
  ports:
    - {name: http, port: 11155, targetPort: 11155}
