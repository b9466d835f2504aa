{{/* At most 53 characters, which leaves room for a suffix within Kubernetes' 63. */}}
{{- define "delagd.name" -}}
{{- $name := ternary .Release.Name (printf "%s-delagd" .Release.Name) (contains "delagd" .Release.Name) -}}
{{- default $name .Values.fullnameOverride | trunc 53 | trimSuffix "-" -}}
{{- end -}}

{{- define "delagd.selector" -}}
app.kubernetes.io/name: delagd
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* Takes the root context as `root`, and optionally a name's `suffix` and more `labels`. */}}
{{- define "delagd.metadata" -}}
name: {{ include "delagd.name" .root }}{{ .suffix | default "" }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- $own := dict "app.kubernetes.io/version" .root.Chart.AppVersion "app.kubernetes.io/managed-by" .root.Release.Service }}
  {{- merge (include "delagd.selector" .root | fromYaml) (.labels | default dict) $own | toYaml | nindent 2 }}
{{- end -}}

{{/* Here and elsewhere, a value that is newer than 0.1.0 may be missing, after `helm upgrade --reuse-values`. */}}
{{- define "delagd.serviceAccountName" -}}
{{- with .Values.serviceAccount -}}
{{- .name | default (ternary (include "delagd.name" $) "" (not (empty .create))) -}}
{{- end -}}
{{- end -}}

{{/* The labels by which the Service finds the daemon's Pod. In Jaeger's Pod the usual ones are Jaeger's. */}}
{{- define "delagd.podSelector" -}}
{{- if not .Values.sidecar -}}
{{ include "delagd.selector" . }}
{{- else if (.Values.collector).spec -}}
delagd/daemon: {{ include "delagd.name" . | quote }}
{{- else -}}
delagd/daemon: "true"
{{- end -}}
{{- end -}}
