source:
  type: elasticsearch
  urls: [http://elasticsearch:9200]
  format: jaeger
schedule: {every: 5m, delay: 30s}
# `docker compose exec delagd delagd discover -c /etc/delagd/delagd.yaml` prints classes for your own traffic.
classes:
  - {name: home, root: {service: web, operation: GET /}, slo: 450ms}
history: {path: /var/lib/delagd/delagd.db}
web:
  listen: ":11155"
  external_url: http://localhost:11155
  trace_url: http://localhost:16686/trace/{trace_id}
