{{- if .Values.prometheusRule.enabled }}
{{- $rules := .Files.Get "files/rules.yaml" }}
{{- with .Values.prometheusRule.docsUrl }}
{{- $rules = replace "runbook_url: docs/" (printf "runbook_url: %s/" (trimSuffix "/" .)) $rules }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "delagd.metadata" (dict "root" . "labels" .Values.prometheusRule.labels) | nindent 2 }}
spec:
  {{- $rules | nindent 2 }}
{{- end }}
