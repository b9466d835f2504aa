{{- if (.Values.collector).spec }}
{{- $spec := deepCopy .Values.collector.spec }}
{{- if not .Values.sidecar }}
{{- fail "collector.spec needs sidecar: true" }}
{{- end }}
{{- if or $spec.autoscaler (gt (int $spec.replicas) 1) (ne ($spec.mode | default "deployment") "deployment") }}
{{- fail "collector.spec: a history has one writer, so delagd needs a Deployment of one replica; beside a larger Jaeger, leave out sidecar and set config.source.type to jaeger" }}
{{- end }}
{{- if and .Values.imagePullSecrets (not (.Values.serviceAccount).create) }}
{{- fail "imagePullSecrets: an OpenTelemetryCollector takes them from its account, so set serviceAccount.create" }}
{{- end }}

{{- /* Lists are joined. Elsewhere, what the spec says wins over the chart's values for the Pod. */}}
{{- $added := dict "initContainers" (include "delagd.container" . | fromYaml | list) }}
{{- $_ := set $added "volumes" (include "delagd.volumes" . | fromYamlArray) }}
{{- $_ := set $added "additionalContainers" .Values.extraContainers }}
{{- $_ := set $added "tolerations" .Values.tolerations }}
{{- range $key, $items := $added }}
{{- if $items }}
{{- $_ := set $spec $key (concat (get $spec $key | default list) $items) }}
{{- end }}
{{- end }}
{{- $pod := pick .Values "podSecurityContext" "nodeSelector" "affinity" | deepCopy }}
{{- $_ := set $pod "podAnnotations" (include "delagd.podAnnotations" . | fromYaml) }}
{{- $_ := set $pod "serviceAccount" (include "delagd.serviceAccountName" .) }}
{{- $_ := set $pod "replicas" 1 }}
{{- $spec = mergeOverwrite $pod $spec }}
{{- $_ := set $spec "deploymentUpdateStrategy" (dict "type" "Recreate") }}
{{- range list "nodeSelector" "affinity" "serviceAccount" }}
{{- if not (get $spec .) }}
{{- $_ := unset $spec . }}
{{- end }}
{{- end }}
apiVersion: opentelemetry.io/v1beta1
kind: OpenTelemetryCollector
metadata:
  name: {{ .Values.collector.name | default "jaeger" | quote }}
  namespace: {{ .Release.Namespace | quote }}
  # The Operator copies these to the Pod.
  labels:
    {{- merge (include "delagd.podSelector" . | fromYaml) .Values.podLabels | toYaml | nindent 4 }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
