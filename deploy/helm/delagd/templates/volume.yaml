{{- if not .Values.persistence.existingClaim }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "delagd.metadata" (dict "root" . "suffix" "-history") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep # traces expire, so a history cannot be made again
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ quote .Values.persistence.size }}
{{- end }}
