apiVersion: 1
providers:
  - name: Fetchyard
    type: file
    options: { path: /etc/grafana/dashboards }
