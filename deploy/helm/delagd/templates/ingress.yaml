{{- if (.Values.ingress).enabled }}
{{- $name := include "delagd.name" . }}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "delagd.metadata" (dict "root" .) | nindent 2 }}
  {{- with .Values.ingress.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .Values.ingress.tls }}
  tls:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  rules:
    {{- range .Values.ingress.hosts }}
    - host: {{ quote .host }}
      http:
        paths:
          {{- range .paths | default (list dict) }}
          - path: {{ .path | default "/" | quote }}
            pathType: {{ .pathType | default "Prefix" }}
            backend: {service: {name: {{ $name }}, port: {name: http}}}
          {{- end }}
    {{- else }}
    {{- fail "ingress.hosts: name at least one, as in [{host: delagd.example.com}]" }}
    {{- end }}
{{- end }}
