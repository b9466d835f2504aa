source:
  type: elasticsearch
  urls: [http://elasticsearch:9200]
  format: jaeger
  auth: {username: delagd, password_file: /var/run/secrets/delagd/password}
classes:
  - {name: home, root: {service: web, operation: GET /}, slo: 450ms}
schedule:
  every: 1h
  # Each table still passes through the daemon's Pod, whose memory limit must hold two of them.
  concurrency: 2
  memory_limit_mib: 896
workers: {dask_scheduler: tcp://delagd-dask-scheduler:8786}
history: {path: /var/lib/delagd/delagd.db}
web: {listen: ":11155"}
logging: {format: json}
