global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  # Relative to this file, both here and in the container.
  - ../alerts.yaml

scrape_configs:
  - job_name: segmentd
    static_configs:
      - targets: ["segmentd:7434"]
