global:
  scrape_interval: 10s
  evaluation_interval: 30s

rule_files: [rules.yml]

scrape_configs:
  - job_name: sortedf
    static_configs:
      # List every replica. Through a load balancer their counters would be mixed up.
      - targets: ["gateway:9000"]
