{{- if not .Values.sidecar }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "delagd.metadata" (dict "root" .) | nindent 2 }}
spec:
  # A history has one writer, so the old Pod goes before the new one comes.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "delagd.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "delagd.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- include "delagd.podAnnotations" . | nindent 8 }}
    spec:
      {{- with include "delagd.serviceAccountName" . }}
      serviceAccountName: {{ quote . }}
      {{- end }}
      automountServiceAccountToken: {{ (.Values.serviceAccount).automountToken | default false }}
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $key, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" }}
      {{- if $value }}
      {{ $key }}:
        {{- toYaml $value | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - {{ include "delagd.container" . | indent 10 | trim }}
        {{- with .Values.extraContainers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      volumes:
        {{- include "delagd.volumes" . | nindent 8 }}
{{- end }}
