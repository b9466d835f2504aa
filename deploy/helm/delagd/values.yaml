# delagd's configuration file (docs/configuration.md). Give your own source and classes. Helm merges your maps into
# these, and replaces lists. delagd reads a change by itself, so no Pod restarts for one.
config:
  source:
    type: elasticsearch
    urls: [http://elasticsearch:9200]
    # auth: {username: delagd, password_file: /var/run/secrets/delagd/password}
  classes:
    - name: home
      root: {service: web, operation: GET /}
      slo: 450ms
  # One process analyses at a time, within less than the container's limit. A class that is too large then fails
  # alone; past the container's limit, the kernel would kill the daemon too.
  schedule: {concurrency: 1, memory_limit_mib: 1536}
  workers: {processes: 1}
  logging: {format: json}
  # The volume and the Service rely on these two.
  history: {path: /var/lib/delagd/delagd.db}
  web: {listen: ":11155"}

# A Secret of yours with passwords, keys or certificates. Each entry is a file in /var/run/secrets/delagd.
existingSecret: ""

image:
  repository: delagd # none is published: build it, and push it to your registry
  tag: "" # by default the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# The history is an SQLite file in WAL mode: use block storage. The claim outlives `helm uninstall`.
persistence:
  size: 5Gi
  storageClass: ""
  existingClaim: ""

# These two need the Prometheus Operator, which often selects them by a label such as `release`.
serviceMonitor:
  enabled: true
  labels: {}
  endpoint: {} # merged into the endpoint: basicAuth, tlsConfig, interval
prometheusRule:
  enabled: true # the rules cover every delagd that a Prometheus scrapes, so one release is enough
  labels: {}
  docsUrl: "" # where your copy of docs/ is, for links to the runbook

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: true
  labels: {grafana_dashboard: "1"}

# True leaves out the Deployment: delagd then runs in Jaeger's Pod (../jaeger-sidecar.yaml).
sidecar: false

fullnameOverride: ""
resources:
  requests: {cpu: 250m, memory: 1Gi}
  limits: {cpu: "2", memory: 2Gi}
podSecurityContext:
  runAsNonRoot: true
  fsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
podLabels: {}
podAnnotations: {}
env: []
nodeSelector: {}
tolerations: []
affinity: {}
