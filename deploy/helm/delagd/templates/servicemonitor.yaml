{{- if .Values.serviceMonitor.enabled }}
{{- $endpoint := first (.Files.Get "files/servicemonitor.yaml" | fromYaml).spec.endpoints }}
{{- if .Values.config.web.tls }}
{{- $endpoint = set $endpoint "scheme" "https" }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "delagd.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "delagd.selector" . | nindent 6 }}
  endpoints:
    {{- mergeOverwrite $endpoint .Values.serviceMonitor.endpoint | list | toYaml | nindent 4 }}
{{- end }}
