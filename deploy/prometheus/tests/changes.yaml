# promtool test rules deploy/prometheus/tests/*.yaml
rule_files: [../rules.yaml]
evaluation_interval: 1m
group_eval_order: [delagd.incidents, delagd.results, delagd.health]
tests:
  - name: A changed cause alerts in the words of its latest window, as one unbroken alert
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="slow orders", culprit_service="orders"}
        values: 1x60
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x60
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x60
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x60
      - series: delagd_pattern_changed{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 1x60
      - series: delagd_pattern_explanation_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", summary="orders takes 120 ms longer."}
        values: 1x4 stale
      - series: delagd_pattern_explanation_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", summary="orders takes 130 ms longer.", details="It runs {{ 1.1.0 }} <b>."}
        values: _x5 1x55
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x60
      - series: delagd_web_info{job="delagd", instance="a:11155"}
        values: 1x60
    alert_rule_test:
      - eval_time: 6m
        alertname: DelagdNewPattern
        exp_alerts:
          - exp_labels: {job: delagd, request_class: home, pattern_id: p1, culprit_service: orders, severity: warning}
            exp_annotations:
              summary: A new cause in orders makes home requests miss their SLO
              description: 'orders takes 130 ms longer. It runs {{ 1.1.0 }} <b>. The pattern is: slow orders. 10% of all requests match it and miss the SLO.'
              page_url: http://a:11155/patterns/p1
              runbook_url: docs/alerts.md#delagdnewpattern
    promql_expr_test:
      - {expr: 'max(count_over_time(ALERTS{pattern_id="p1"}[1h]))', eval_time: 10m, exp_samples: [{value: 11}]}

  - name: A usual cause is no news, whether it is new or has regressed
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="slow orders", culprit_service="orders"}
        values: 1x60
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x60
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x60
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x60
      - series: delagd_pattern_changed{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0x60
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p2", description="slow pricing", culprit_service="pricing"}
        values: 1x60
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p2"}
        values: 0.1x60
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p2"}
        values: 100x60
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p2", state="regressed"}
        values: 1x60
      - series: delagd_pattern_changed{job="delagd", instance="a:11155", request_class="home", pattern_id="p2"}
        values: 0x60
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x60
    promql_expr_test:
      - {expr: &blamed 'group by (culprit_service) (ALERTS{pattern_id!=""})', eval_time: 5m, exp_samples: []}

  - name: An alert ends when its change becomes usual
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="slow orders", culprit_service="orders"}
        values: 1x60
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x60
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x60
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x60
      - series: delagd_pattern_changed{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 1x4 0x55
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x60
    promql_expr_test:
      - {expr: *blamed, eval_time: 4m, exp_samples: [{labels: '{culprit_service="orders"}', value: 1}]}
      - {expr: *blamed, eval_time: 5m, exp_samples: []}

  - name: When the blame moves, the alert moves with it, and there is never a second
    interval: 1m
    input_series:
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", description="slow orders", culprit_service="orders"}
        values: 1x4 stale
      - series: delagd_pattern_impact_ratio{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 0.1x4 0.007x55
      - series: delagd_pattern_violations{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 100x60
      - series: delagd_pattern_state{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", state="new"}
        values: 1x60
      - series: delagd_pattern_changed{job="delagd", instance="a:11155", request_class="home", pattern_id="p1"}
        values: 1x60
      - series: delagd_pattern_info{job="delagd", instance="a:11155", request_class="home", pattern_id="p1", culprit_service="gateway"}
        values: _x5 1x55
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 1000x60
    promql_expr_test:
      - {expr: *blamed, eval_time: 4m, exp_samples: [{labels: '{culprit_service="orders"}', value: 1}]}
      - {expr: *blamed, eval_time: 5m, exp_samples: [{labels: '{culprit_service="gateway"}', value: 1}]}
      - {expr: *blamed, eval_time: 10m, exp_samples: [{labels: '{culprit_service="gateway"}', value: 1}]}
