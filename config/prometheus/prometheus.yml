global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # One job for each cluster: the rules and the dashboard group by it.
  - job_name: fetchyard
    static_configs:
      - targets: ["fetchyard:8080"] # every node
    authorization: # leave this out for a server without a key
      credentials_file: /run/secrets/fetchyard_api_key
