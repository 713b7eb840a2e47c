global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # The dashboards and the alerts know the job by this name.
  - job_name: mcptt-relay
    static_configs:
      - targets: ["relay:9381"]
