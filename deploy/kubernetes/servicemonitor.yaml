# Written by generate.py from deploy/chart and values.yaml.
# The job takes the service's name.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: sortedf
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: sortedf}
  endpoints:
    - port: http
      path: /metrics
      interval: 10s
