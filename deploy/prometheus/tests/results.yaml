# promtool test rules deploy/prometheus/tests/*.yaml
# `1x9` is ten samples, a minute apart; `_x9` is nine missing ones.
rule_files: [../rules.yaml]
evaluation_interval: 1m
group_eval_order: [delagd.incidents, delagd.results, delagd.health]
tests:
  - name: A new pattern alerts with its words, its class's labels and its links
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms", culprit="cart:get", team="storefront"}
        values: 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x30
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x30
      - series: delagd_web_info{job="delagd", instance="a:11155", external_url="https://delagd.example.com"}
        values: 1x30
    alert_rule_test:
      - eval_time: 5m
        alertname: DelagdNewPattern
        exp_alerts:
          - exp_labels: {job: delagd, request_class: home, pattern_id: p1, team: storefront, severity: warning}
            exp_annotations:
              summary: A new cause makes home requests miss their SLO
              description: 'The pattern is: cart:get time ≥ 39 ms. Likely culprit: cart:get. 10% of all requests match it and miss the SLO.'
              page_url: https://delagd.example.com/patterns/p1
              runbook_url: docs/alerts.md#delagdnewpattern
    promql_expr_test:
      - expr: &regressed count(ALERTS{alertname="DelagdPatternRegressed", alertstate="firing"}) or vector(0)
        eval_time: 5m
        exp_samples: [{value: 0}]

  - name: A class may set the severity, and without an external URL the link goes to the scraped address
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms", severity="critical"}
        values: 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="regressed"}
        values: 1x30
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x30
      - series: delagd_web_info{job="delagd", instance="a:11155"}
        values: 1x30
    alert_rule_test:
      - eval_time: 5m
        alertname: DelagdPatternRegressed
        exp_alerts:
          - exp_labels: {job: delagd, request_class: home, pattern_id: p1, severity: critical}
            exp_annotations:
              summary: A known cause of slow home requests has grown or come back
              description: 'The pattern is: cart:get time ≥ 39 ms. 10% of all requests match it and miss the SLO.'
              page_url: http://a:11155/patterns/p1
              runbook_url: docs/alerts.md#delagdpatternregressed
    promql_expr_test:
      - expr: &new count(ALERTS{alertname="DelagdNewPattern", alertstate="firing"}) or vector(0)
        eval_time: 5m
        exp_samples: [{value: 0}]

  - name: Low impact, low traffic and a handful of violations each keep a new pattern quiet
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms"}
        values: 1x39
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.009x9 0.1x29
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 45x9 10x9 9x9 10x9
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x39
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 5000x9 99x9 1000x19
    promql_expr_test:
      - {expr: *new, eval_time: 9m, exp_samples: [{value: 0}]}
      - {expr: *new, eval_time: 19m, exp_samples: [{value: 0}]}
      - {expr: *new, eval_time: 29m, exp_samples: [{value: 0}]}
      - {expr: *new, eval_time: 30m, exp_samples: [{value: 1}]}

  - name: A pattern known for days does not alert
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms"}
        values: 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="known"}
        values: 1x30
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x30
      - series: delagd_pattern_first_seen_timestamp_seconds{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: -300000+0x30
      - series: delagd_pattern_last_regressed_timestamp_seconds{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: -200000+0x30
    promql_expr_test:
      - {expr: *new, eval_time: 5m, exp_samples: [{value: 0}]}
      - {expr: *regressed, eval_time: 5m, exp_samples: [{value: 0}]}

  - name: States that passed between two scrapes still alert
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms"}
        values: 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="known"}
        values: 1x30
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x30
      - series: delagd_pattern_first_seen_timestamp_seconds{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: -7200+0x30
      - series: delagd_pattern_last_regressed_timestamp_seconds{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: _x10 600x20
    promql_expr_test:
      - {expr: *new, eval_time: 5m, exp_samples: [{value: 1}]}
      - {expr: *regressed, eval_time: 5m, exp_samples: [{value: 0}]}
      - {expr: *regressed, eval_time: 10m, exp_samples: [{value: 1}]}

  - name: An alert outlasts its state and a quiet night, and ends only well below where it began
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms"}
        values: 1x59
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x19 0.006x9 0.004x9 0.006x9 0.1x9
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x59
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x4 0x54
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x9 3x9 1000x39
    promql_expr_test:
      # known by now
      - {expr: *new, eval_time: 9m, exp_samples: [{value: 1}]}
      # three requests
      - {expr: *new, eval_time: 19m, exp_samples: [{value: 1}]}
      - {expr: *new, eval_time: 29m, exp_samples: [{value: 1}]}
      - {expr: *new, eval_time: 30m, exp_samples: [{value: 0}]}
      - {expr: *new, eval_time: 49m, exp_samples: [{value: 0}]}
      # harmful again on the day that it alerted
      - {expr: *new, eval_time: 50m, exp_samples: [{value: 1}]}

  - name: An alert ends when its pattern is resolved, and a return is a regression only
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms"}
        values: 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x4 0x25
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x30
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="resolved"}
        values: 0x9 1x9 0x10
      - series: delagd_pattern_last_regressed_timestamp_seconds{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: _x20 1200x10
    promql_expr_test:
      - {expr: *new, eval_time: 9m, exp_samples: [{value: 1}]}
      - {expr: *new, eval_time: 10m, exp_samples: [{value: 0}]}
      - {expr: *new, eval_time: 25m, exp_samples: [{value: 0}]}
      - {expr: *regressed, eval_time: 19m, exp_samples: [{value: 0}]}
      - {expr: *regressed, eval_time: 20m, exp_samples: [{value: 1}]}

  - name: A changed description is the same alert in new words
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms"}
        values: 1x9 stale
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x4 0x25
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x30
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 41 ms"}
        values: _x10 1x20
      - series: delagd_web_info{job="delagd", instance="a:11155"}
        values: 1x30
    alert_rule_test:
      - eval_time: 10m
        alertname: DelagdNewPattern
        exp_alerts:
          - exp_labels: {job: delagd, request_class: home, pattern_id: p1, severity: warning}
            exp_annotations:
              summary: A new cause makes home requests miss their SLO
              description: 'The pattern is: cart:get time ≥ 41 ms. 10% of all requests match it and miss the SLO.'
              page_url: http://a:11155/patterns/p1
              runbook_url: docs/alerts.md#delagdnewpattern
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertname="DelagdNewPattern"}[1h])
        eval_time: 30m
        exp_samples:
          - labels: '{alertname="DelagdNewPattern", alertstate="firing", job="delagd", request_class="home", pattern_id="p1", severity="warning"}'
            value: 31

  - name: A restart in another Pod leaves one unbroken alert
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms", pod="delagd-a"}
        values: 1x4 stale
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", pod="delagd-a"}
        values: 0.1x4 stale
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", pod="delagd-a"}
        values: 100x4 stale
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new", pod="delagd-a"}
        values: 1x4 stale
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home", pod="delagd-a"}
        values: 1000x4 stale
      - series: delagd_web_info{job="delagd", instance="a:11155", pod="delagd-a"}
        values: 1x4 stale
      - series: delagd_pattern_info{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms", pod="delagd-b"}
        values: _x14 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", pod="delagd-b"}
        values: _x14 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", pod="delagd-b"}
        values: _x14 100x30
      - series: delagd_pattern_state{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", state="known", pod="delagd-b"}
        values: _x14 1x30
      - series: delagd_window_requests{job="delagd", instance="b:11155", request_class="home", pod="delagd-b"}
        values: _x14 1000x30
    alert_rule_test:
      - eval_time: 10m
        alertname: DelagdNewPattern
        exp_alerts:
          - exp_labels: {job: delagd, request_class: home, pattern_id: p1, severity: warning}
            exp_annotations:
              summary: A new cause makes home requests miss their SLO
              description: 'The pattern is: cart:get time ≥ 39 ms. 10% of all requests match it and miss the SLO.'
              page_url: http://a:11155/patterns/p1
              runbook_url: docs/alerts.md#delagdnewpattern
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertname="DelagdNewPattern"}[1h])
        eval_time: 40m
        exp_samples:
          - labels: '{alertname="DelagdNewPattern", alertstate="firing", job="delagd", request_class="home", pattern_id="p1", severity="warning"}'
            value: 41

  - name: Two instances that agree on a pattern raise one alert
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms"}
        values: 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x30
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x30
      - series: delagd_pattern_info{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms"}
        values: 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="b:11155", request_class="home", pattern_id="p1"}
        values: 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="b:11155", request_class="home", pattern_id="p1"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x30
      - series: delagd_window_requests{job="delagd", instance="b:11155", request_class="home"}
        values: 1000x30
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertname="DelagdNewPattern"}[1h])
        eval_time: 10m
        exp_samples:
          - labels: '{alertname="DelagdNewPattern", alertstate="firing", job="delagd", request_class="home", pattern_id="p1", severity="warning"}'
            value: 11

  - name: A deployment does not borrow the traffic of another
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms", namespace="production"}
        values: 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", namespace="production"}
        values: 0.001x30
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", namespace="production"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new", namespace="production"}
        values: 1x30
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home", namespace="production"}
        values: 1000x30
      - series: delagd_pattern_info{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", description="cart:get time ≥ 39 ms", namespace="staging"}
        values: 1x30
      - series: delagd_pattern_impact_ratio{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", namespace="staging"}
        values: 0.1x30
      - series: delagd_pattern_violations{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", namespace="staging"}
        values: 100x30
      - series: delagd_pattern_state{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", state="new", namespace="staging"}
        values: 1x30
      - series: delagd_window_requests{job="delagd", instance="b:11155", request_class="home", namespace="staging"}
        values: 20x30
    promql_expr_test:
      - {expr: *new, eval_time: 5m, exp_samples: [{value: 0}]}

  - name: A pattern's regression in another deployment neither hides it as new nor makes it regressed
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", namespace="production"}
        values: 1x9
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", namespace="production"}
        values: 0.1x9
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", namespace="production"}
        values: 100x9
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new", namespace="production"}
        values: 1x9
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home", namespace="production"}
        values: 1000x9
      - series: delagd_pattern_last_regressed_timestamp_seconds{job="delagd", instance="b:11155", request_class="home", pattern_id="p1", namespace="staging"}
        values: 0x9
    promql_expr_test:
      - {expr: *new, eval_time: 5m, exp_samples: [{value: 1}]}
      - {expr: *regressed, eval_time: 5m, exp_samples: [{value: 0}]}

  - name: Unexplained violations alert on their share of all requests, and outlast low traffic and a restart
    interval: 1m
    input_series:
      - series: delagd_class_info{job="delagd", instance="a:11155", request_class="home", team="storefront"}
        values: 1x39 stale _x4 1x14
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 50x4 1000x24 50x9 stale _x4 1000x14
      - series: delagd_window_violations{job="delagd", instance="a:11155", request_class="home"}
        values: 50x4 60x4 400x19 0x9 stale _x4 400x14
      - series: delagd_window_unexplained_ratio{job="delagd", instance="a:11155", request_class="home"}
        values: 1x9 0.2x4 0.3x4 0.2x19 stale _x4 0.2x4 0.15x9
      - series: delagd_web_info{job="delagd", instance="a:11155"}
        values: 1x59
    alert_rule_test:
      - eval_time: 15m
        alertname: DelagdUnexplainedViolations
        exp_alerts:
          - exp_labels: {job: delagd, request_class: home, team: storefront, severity: warning}
            exp_annotations:
              summary: Many home requests miss their SLO, and no pattern explains it
              description: A tenth or more of all requests missed the SLO and matched no pattern. Under 7% ends this alert.
              page_url: http://a:11155
              runbook_url: docs/alerts.md#delagdunexplainedviolations
    promql_expr_test:
      # too few requests
      - expr: &unexplained count(ALERTS{alertname="DelagdUnexplainedViolations", alertstate="firing"}) or vector(0)
        eval_time: 4m
        exp_samples: [{value: 0}]
      # 6%
      - {expr: *unexplained, eval_time: 9m, exp_samples: [{value: 0}]}
      # 8%, as patterns explain the rest
      - {expr: *unexplained, eval_time: 14m, exp_samples: [{value: 0}]}
      # 8% again
      - {expr: *unexplained, eval_time: 29m, exp_samples: [{value: 1}]}
      - {expr: *unexplained, eval_time: 39m, exp_samples: [{value: 1}]}
      - {expr: *unexplained, eval_time: 44m, exp_samples: [{value: 1}]}
      - {expr: *unexplained, eval_time: 49m, exp_samples: [{value: 1}]}
      - {expr: *unexplained, eval_time: 50m, exp_samples: [{value: 0}]}
