{{- if not .Values.sidecar }}
{{- $name := include "delagd.name" . }}
{{- $scheme := ternary ", scheme: HTTPS" "" (not (empty .Values.config.web.tls)) }}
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
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $key, $value := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" }}
      {{- if $value }}
      {{ $key }}:
        {{- toYaml $value | nindent 8 }}
      {{- end }}
      {{- end }}
      containers:
        - name: delagd
          image: {{ printf "%s:%s" .Values.image.repository (default .Chart.AppVersion .Values.image.tag) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          {{- with .Values.env }}
          env:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          ports:
            - {name: delagd, containerPort: 11155}
          # No probe depends on Elasticsearch: a failed run is a metric, and a restart would not help.
          startupProbe:
            httpGet: {path: /-/healthy, port: delagd{{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /-/healthy, port: delagd{{ $scheme }}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /-/ready, port: delagd{{ $scheme }}}
            timeoutSeconds: 5
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts: # whole folders: a file mounted by subPath is never updated
            - {name: config, mountPath: /etc/delagd, readOnly: true}
            {{- if .Values.existingSecret }}
            - {name: credentials, mountPath: /var/run/secrets/delagd, readOnly: true}
            {{- end }}
            - {name: history, mountPath: /var/lib/delagd}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: {{ $name }}}}
        {{- with .Values.existingSecret }}
        - {name: credentials, secret: {secretName: {{ quote . }}, optional: true}}
        {{- end }}
        - name: history
          persistentVolumeClaim:
            claimName: {{ default (printf "%s-history" $name) .Values.persistence.existingClaim | quote }}
        - {name: tmp, emptyDir: {sizeLimit: 256Mi}}
{{- end }}
