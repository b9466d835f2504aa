# promtool test rules deploy/prometheus/tests/*.yaml
# A whole day, so it takes longer steps than the other files.
rule_files: [../rules.yaml]
evaluation_interval: 30m
group_eval_order: [delagd.incidents, delagd.results, delagd.health]
tests:
  - name: A class with too few requests for a whole day alerts, and one with a quiet night does not
    interval: 30m
    input_series:
      - series: delagd_class_info{job="delagd", instance="a:11155", request_class="home", team="storefront"}
        values: 1x49
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="home"}
        values: 99x23 0x24 100
      - series: delagd_class_info{job="delagd", instance="a:11155", request_class="cart"}
        values: 1x49
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="cart"}
        values: 0x23 100 0x24
      # Few requests, yet enough to compare.
      - series: delagd_class_info{job="delagd", instance="a:11155", request_class="search"}
        values: 1x49
      - series: delagd_window_requests{job="delagd", instance="a:11155", request_class="search"}
        values: 60x49
      - series: delagd_window_comparison{job="delagd", instance="a:11155", request_class="search", comparison="same"}
        values: 1x49
      - series: delagd_web_info{job="delagd", instance="a:11155"}
        values: 1x49
    alert_rule_test:
      - eval_time: 24h
        alertname: DelagdTooFewRequests
        exp_alerts:
          - exp_labels: {job: delagd, request_class: home, team: storefront, severity: warning}
            exp_annotations:
              summary: delagd sees too few home requests to judge them
              description: For a day no window has had enough requests to rule out a slowdown, so a small one may go unnoticed.
              page_url: http://a:11155
              runbook_url: docs/alerts.md#delagdtoofewrequests
    promql_expr_test:
      - expr: count(ALERTS{alertname="DelagdTooFewRequests", alertstate="firing"}) or vector(0)
        eval_time: 24h30m
        exp_samples: [{value: 0}]
