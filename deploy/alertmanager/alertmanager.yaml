# Routes for delagd's alerts (docs/alerts.md). Give each receiver an integration: as shipped, they notify nobody.
route:
  receiver: service-owners
  # Not by alert name: a pattern that goes from new to regressed stays one incident.
  group_by: [namespace, daemon_namespace, job, request_class]
  # A window's classes are analysed in turn. Wait for them, or one slow service would notify for the first few alone.
  group_wait: 3m
  group_interval: 5m
  repeat_interval: 12h
  routes:
    # Trouble with delagd itself. A span store that is down fails every class, and makes one notification.
    - receiver: delagd-operators
      matchers:
        - alertname =~ "Delagd(RunsFailing|ResultsStale|TooFewRequests|Absent|HistoryUnreadable|ReloadFailed)"
      group_by: [namespace, daemon_namespace, job, alertname]
    # A class with `labels: {severity: critical}`. `culprit_service`, or a class's label such as `team`, can route too.
    - receiver: on-call
      matchers:
        - severity = "critical"
      repeat_interval: 4h
      # One notification for one slow service, however many classes it slows.
      routes: &by_culprit
        # Under the shipped ServiceMonitor, `namespace` may be a class's own.
        - matchers: [culprit_service != "", daemon_namespace != ""]
          group_by: [daemon_namespace, job, culprit_service]
        - matchers: [culprit_service != ""]
          group_by: [namespace, job, culprit_service]
    - receiver: service-owners
      routes: *by_culprit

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
    equal: [namespace, daemon_namespace, job]
  # The same for classes with a `namespace` of their own.
  - source_matchers:
      - alertname =~ "Delagd(Absent|HistoryUnreadable)"
      - daemon_namespace != ""
    target_matchers:
      - alertname =~ "Delagd.+"
      - request_class != ""
    equal: [daemon_namespace, job]
  # Old results say nothing about now.
  - source_matchers:
      - alertname = "DelagdResultsStale"
    target_matchers:
      - alertname =~ "Delagd(NewPattern|PatternRegressed|ObjectiveMissed|UnexplainedViolations|RunsFailing|TooFewRequests)"
    equal: [namespace, daemon_namespace, job, request_class]
  # A new pattern that grows is one problem.
  - source_matchers:
      - alertname = "DelagdPatternRegressed"
    target_matchers:
      - alertname = "DelagdNewPattern"
    equal: [namespace, daemon_namespace, job, request_class, pattern_id]
