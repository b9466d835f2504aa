# The least that delagd needs. config/full.yaml shows every key.
source:
  type: elasticsearch
  urls: [http://localhost:9200]
  format: jaeger
  index: jaeger-span-*
classes:
  - name: home
    root: {service: web, operation: GET /}
    slo: 450ms
    labels: {team: storefront}
