global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [rules.yaml]
scrape_configs:
  - job_name: delagd
    static_configs:
      - targets: [delagd:11155]
alerting:
  alertmanagers:
    - static_configs:
        - targets: [alertmanager:9093]
