apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "delagd.metadata" (dict "root" .) | nindent 2 }}
data:
  delagd.yaml: |
    {{- include "delagd.config" . | nindent 4 }}
