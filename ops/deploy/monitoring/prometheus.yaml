# Scrape each server by itself, not through a load balancer. The alerts and the dashboard expect this job's name.
global:
  scrape_interval: 15s
  evaluation_interval: 30s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: tenantry
    static_configs:
      - targets: ["127.0.0.1:7400"]
