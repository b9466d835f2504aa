# Routes for delagd's alerts (docs/alerts.md). Give each receiver an integration: as shipped, they notify nobody.
route:
  receiver: service-owners
  # Not by alert name: a pattern that goes from new to regressed stays one incident.
  group_by: [namespace, job, request_class]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 12h
  routes:
    # Trouble with delagd itself. A span store that is down fails every class, and makes one notification.
    - receiver: delagd-operators
      matchers:
        - alertname =~ "Delagd(RunsFailing|ResultsStale|TooFewRequests|Absent|HistoryUnreadable|ReloadFailed)"
      group_by: [namespace, job, alertname]
    # A class with `labels: {severity: critical}`. Any other label of a class, such as `team`, can route too.
    - receiver: on-call
      matchers:
        - severity = "critical"
      repeat_interval: 4h

receivers:
  - name: service-owners
    # webhook_configs:
    #   - url: http://chat-bridge:8080/alerts
  - name: on-call
  - name: delagd-operators

inhibit_rules:
  # Without delagd's metrics the other alerts lapse. Muted, they send no false "resolved".
  - source_matchers:
      - alertname =~ "Delagd(Absent|HistoryUnreadable)"
    target_matchers:
      - alertname =~ "Delagd.+"
      - request_class != ""
    equal: [namespace, job]
  # Old results say nothing about now.
  - source_matchers:
      - alertname = "DelagdResultsStale"
    target_matchers:
      - alertname =~ "Delagd(NewPattern|PatternRegressed|UnexplainedViolations|RunsFailing|TooFewRequests)"
    equal: [namespace, job, request_class]
  # A new pattern that grows is one problem.
  - source_matchers:
      - alertname = "DelagdPatternRegressed"
    target_matchers:
      - alertname = "DelagdNewPattern"
    equal: [namespace, job, request_class, pattern_id]
