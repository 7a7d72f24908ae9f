# The job takes the service's name, sortedf. Add any label that your Prometheus selects monitors by.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: sortedf
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: sortedf}
  endpoints:
    - {port: http, path: /metrics, interval: 10s}
