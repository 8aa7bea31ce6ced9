# Fetchyard on port 8080, Prometheus on 9090 and Grafana on 3000. From a checkout:
#   export FETCHYARD_API_KEY=$(openssl rand -hex 24)
#   docker compose -f config/compose.yaml up
name: fetchyard

services:
  fetchyard:
    build: ..
    environment:
      FETCHYARD_API_KEY: ${FETCHYARD_API_KEY:?set it to a long random string}
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["data:/data"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "metrics:/prometheus"]
    secrets: [fetchyard_api_key]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fetchyard.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
    restart: unless-stopped

secrets:
  fetchyard_api_key:
    environment: FETCHYARD_API_KEY

volumes:
  data:
  metrics:
