# Alerts on delagd's metrics, for Prometheus 2.42 or later. docs/alerts.md explains them and holds the runbook.
# After an edit, run deploy/kubernetes/monitoring/generate.sh.
#
# Three habits keep an alert steady:
# - Labels that change with the process or with a pattern's wording are aggregated away. Annotations look them up.
# - What was scraped in the last 15 minutes still counts, which carries an alert over a restart.
# - An alert on results begins at one level, and by way of ALERTS goes on until it falls below a lower one.
groups:
  - name: delagd.results
    rules:
      # Enough harm, on enough traffic, to begin an alert. The info series carry the class's own labels.
      - record: delagd:pattern:harmful
        expr: |
          group without (description, culprit) (
            delagd_pattern_info
            and on (job, instance, request_class, pattern_id) delagd_pattern_impact_ratio >= 0.01
            and on (job, instance, request_class, pattern_id) delagd_pattern_violations >= 10
            and on (job, instance, request_class) delagd_window_requests >= 100
            unless on (job, instance, request_class, pattern_id) delagd_pattern_state{state="resolved"} == 1
          )

      # Not shown to be over. Low traffic and failed runs show nothing, so they end no alert.
      - record: delagd:pattern:ongoing
        expr: |
          group without (instance, pod, node, pod_template_hash, description, culprit) (
            last_over_time(delagd_pattern_info[15m])
            unless on (job, instance, request_class, pattern_id) (
              last_over_time(delagd_pattern_impact_ratio[15m]) < 0.005
              or last_over_time(delagd_pattern_state{state="resolved"}[15m]) == 1
            )
          )

      # The share of all requests that violate and match no pattern; absent when traffic is too low to tell.
      - record: delagd:unexplained_requests:ratio
        expr: delagd_window_unexplained_ratio * delagd_window_violations / (delagd_window_requests >= 100)

      # Where each daemon's page is: web.external_url, or else the address that Prometheus scrapes.
      - record: delagd:page:info
        expr: |
          delagd_web_info{external_url!=""}
          or label_replace(delagd_web_info{external_url=""}, "external_url", "http://$1", "instance", "(.*)")

      # A state lasts one window, and catching up can pass it between two scrapes: hence the timestamps.
      - alert: DelagdNewPattern
        expr: |
          group without (instance, pod, node, pod_template_hash) (
            (
              delagd:pattern:harmful and on (job, instance, request_class, pattern_id) (
                delagd_pattern_state{state="new"} == 1 or time() - delagd_pattern_first_seen_timestamp_seconds < 86400
              )
              or delagd:pattern:harmful
              and on (namespace, job, request_class, pattern_id) last_over_time(ALERTS{alertname="DelagdNewPattern"}[1d])
            )
            unless on (job, instance, request_class, pattern_id) delagd_pattern_last_regressed_timestamp_seconds
          )
          or
          delagd:pattern:ongoing and on (namespace, job, request_class, pattern_id) ALERTS{alertname="DelagdNewPattern"}
        labels: &class_severity
          severity: '{{ or $labels.severity "warning" }}'
        annotations:
          summary: A new cause makes {{ $labels.request_class }} requests miss their SLO
          description: &pattern_in_words |-
            {{ $pattern := printf "{namespace=%q, job=%q, pattern_id=%q}" $labels.namespace $labels.job $labels.pattern_id -}}
            {{ with printf "delagd_pattern_info%[1]s or last_over_time(delagd_pattern_info%[1]s[15m])" $pattern | query -}}
            {{ $info := first . -}}
            The pattern is: {{ label "description" $info }}.
            {{- with label "culprit" $info }} Likely culprit: {{ . }}.{{ end -}}
            {{ with printf "last_over_time(delagd_pattern_impact_ratio{instance=%q, pattern_id=%q}[15m])" (label "instance" $info) $labels.pattern_id | query -}}
            {{ " " }}{{ first . | value | humanizePercentage }} of all requests match it and miss the SLO.
            {{- end }}{{ end }}
          page_url: &pattern_page |-
            {{ with printf "last_over_time(delagd:page:info[15m]) and on (job, instance) last_over_time(delagd_pattern_info{namespace=%q, job=%q, pattern_id=%q}[15m])" $labels.namespace $labels.job $labels.pattern_id | query -}}
            {{ first . | label "external_url" }}/patterns/{{ $labels.pattern_id }}
            {{- end }}
          runbook_url: docs/alerts.md#delagdnewpattern

      - alert: DelagdPatternRegressed
        expr: |
          group without (instance, pod, node, pod_template_hash) (
            delagd:pattern:harmful and on (job, instance, request_class, pattern_id) (
              delagd_pattern_state{state="regressed"} == 1
              or time() - delagd_pattern_last_regressed_timestamp_seconds < 86400
            )
            or delagd:pattern:harmful
            and on (namespace, job, request_class, pattern_id) last_over_time(ALERTS{alertname="DelagdPatternRegressed"}[1d])
          )
          or
          delagd:pattern:ongoing
          and on (namespace, job, request_class, pattern_id) ALERTS{alertname="DelagdPatternRegressed"}
        labels: *class_severity
        annotations:
          summary: A known cause of slow {{ $labels.request_class }} requests has grown or come back
          description: *pattern_in_words
          page_url: *pattern_page
          runbook_url: docs/alerts.md#delagdpatternregressed

      # The levels lie above 5%, which is what healthy traffic gives when the SLO is its 95th percentile.
      - alert: DelagdUnexplainedViolations
        expr: |
          group without (instance, pod, node, pod_template_hash) (
            delagd_class_info and on (job, instance, request_class) delagd:unexplained_requests:ratio >= 0.1
          )
          or
          group without (instance, pod, node, pod_template_hash) (
            last_over_time(delagd_class_info[15m])
            unless on (job, instance, request_class) delagd:unexplained_requests:ratio < 0.07
          ) and on (namespace, job, request_class) ALERTS{alertname="DelagdUnexplainedViolations"}
        labels: *class_severity
        annotations:
          summary: Many {{ $labels.request_class }} requests miss their SLO, and no pattern explains it
          description: A tenth or more of all requests missed the SLO and matched no pattern. Under 7% ends this alert.
          page_url: &class_page |-
            {{ with printf "last_over_time(delagd:page:info[15m]) and on (job, instance) last_over_time(delagd_class_info{namespace=%q, job=%q, request_class=%q}[15m])" $labels.namespace $labels.job $labels.request_class | query -}}
            {{ first . | label "external_url" }}
            {{- end }}
          runbook_url: docs/alerts.md#delagdunexplainedviolations

  - name: delagd.health
    rules:
      - alert: DelagdRunsFailing
        expr: |
          group without (instance, pod, node, pod_template_hash) (
            last_over_time(delagd_class_info[15m])
            and on (job, instance, request_class) last_over_time(delagd_consecutive_run_failures[15m]) > 0
          )
        for: 30m
        keep_firing_for: 15m # a restarted daemon counts no failure until its first run has ended
        labels:
          severity: warning
        annotations:
          summary: delagd fails to analyse {{ $labels.request_class }}
          description: The latest run failed, and none has succeeded for 30 minutes. The page and the log give the error.
          page_url: *class_page
          runbook_url: docs/alerts.md#delagdrunsfailing

      # The value is the age of the newest results, in periods of the schedule.
      - alert: DelagdResultsStale
        expr: |
          min without (instance, pod, node, pod_template_hash) (
            last_over_time(delagd_class_info[15m])
            * on (job, instance, request_class) group_left ()
            (
              (time() - max by (job, instance, request_class) (last_over_time(delagd_last_success_timestamp_seconds[15m])))
              / on (job, instance) group_left ()
              max by (job, instance) (last_over_time(delagd_schedule_period_seconds[15m]))
            )
          ) > 2.5
        for: 20m # longer than the default deadline of a first run
        labels:
          severity: critical
        annotations:
          summary: delagd has no recent results for {{ $labels.request_class }}
          description: At least two runs in a row gave no result. Nothing new about this class can raise or end an alert.
          page_url: *class_page
          runbook_url: docs/alerts.md#delagdresultsstale

      # Runs succeed on an empty window, so a renamed root or a broken collector would otherwise pass for good health.
      - alert: DelagdTooFewRequests
        expr: |
          group without (instance, pod, node, pod_template_hash) (
            last_over_time(delagd_class_info[15m])
            and on (job, instance, request_class) last_over_time(delagd_window_requests[15m]) < 100
          )
        for: 1d # longer than a quiet night
        labels:
          severity: warning
        annotations:
          summary: delagd sees too few {{ $labels.request_class }} requests to judge them
          description: For a day no window has had 100 requests. Until one has, no slowdown of this class raises an alert.
          page_url: *class_page
          runbook_url: docs/alerts.md#delagdtoofewrequests

      # The first part finds one silent deployment among several; the second fires where Prometheus knows of none.
      - alert: DelagdAbsent
        expr: |
          group by (namespace, job) (last_over_time(delagd_build_info[1d]) or up{job="delagd"})
          unless group by (namespace, job) (delagd_build_info)
          or absent_over_time(delagd_build_info[1d]) unless on () up{job="delagd"}
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: delagd is down, or Prometheus cannot scrape it
          description: No metrics for 5 minutes. Until they are back, no slowdown raises an alert.
          runbook_url: docs/alerts.md#delagdabsent

      - alert: DelagdHistoryUnreadable
        expr: group by (namespace, job) (delagd_history_readable == 0)
        for: 5m
        keep_firing_for: 5m
        labels:
          severity: critical
        annotations:
          summary: delagd cannot read its history
          description: Patterns are served from the history, so until it can be read, no slowdown raises an alert.
          runbook_url: docs/alerts.md#delagdhistoryunreadable

      - alert: DelagdReloadFailed
        expr: group by (namespace, job) (delagd_config_last_reload_successful == 0)
        for: 5m
        keep_firing_for: 5m
        labels:
          severity: warning
        annotations:
          summary: delagd refused its changed configuration
          description: It runs on with the old settings, but would not start again with this file.
          runbook_url: docs/alerts.md#delagdreloadfailed
