apiVersion: 1
providers:
  - name: sortedf
    type: file
    options:
      path: /etc/grafana/dashboards
