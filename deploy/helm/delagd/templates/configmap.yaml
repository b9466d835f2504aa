apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "delagd.metadata" (dict "root" .) | nindent 2 }}
data:
  delagd.yaml: |
    {{- toYaml .Values.config | nindent 4 }}
