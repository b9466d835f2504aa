# promtool test rules deploy/prometheus/tests/*.yaml
# A whole day, so it takes longer steps than the other files.
rule_files: [../rules.yaml]
evaluation_interval: 30m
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
      - series: delagd_web_info{job="delagd", instance="a:11155"}
        values: 1x49
    alert_rule_test:
      - eval_time: 24h
        alertname: DelagdTooFewRequests
        exp_alerts:
          - exp_labels: {job: delagd, request_class: home, team: storefront, severity: warning}
            exp_annotations:
              summary: delagd sees too few home requests to judge them
              description: For a day no window has had 100 requests. Until one has, no slowdown of this class raises an alert.
              page_url: http://a:11155
              runbook_url: docs/alerts.md#delagdtoofewrequests
    promql_expr_test:
      - expr: count(ALERTS{alertname="DelagdTooFewRequests", alertstate="firing"}) or vector(0)
        eval_time: 24h30m
        exp_samples: [{value: 0}]
