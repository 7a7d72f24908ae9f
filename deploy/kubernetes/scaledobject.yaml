# Written by generate.py from deploy/chart and values.yaml.
# Do not scale on vllm:num_requests_waiting: behind the gateway it stays near zero.
# Each trigger asks for its query's value divided by its threshold, and the largest wins.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: "vllm"
spec:
  scaleTargetRef: {name: "vllm"}
  minReplicaCount: 1
  maxReplicaCount: 8
  cooldownPeriod: 900
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleDown: {stabilizationWindowSeconds: 600}
  triggers:
    # Enough engines to work the backlog off in that many seconds.
    - type: prometheus
      name: backlog
      metadata:
        serverAddress: "http://prometheus-operated.monitoring:9090"
        query: sum(sortedf_backlog_work_seconds{job="sortedf"})
        threshold: "30"
        ignoreNullValues: "false" # A lost scrape is an error, not an idle fleet.
    # The backlog is zero while engines keep up, so these two hold a busy fleet at its size.
    - type: prometheus
      name: kv
      metadata:
        serverAddress: "http://prometheus-operated.monitoring:9090"
        query: >-
          sum(sum by (engine) (sortedf_kv_used_tokens{job="sortedf"})
          / (max by (engine) (sortedf_kv_budget_tokens{job="sortedf"}) > 0
          or max by (engine) (sortedf_kv_learned_tokens{job="sortedf"}) > 0))
        threshold: "0.7"
    - type: prometheus
      name: running
      metadata:
        serverAddress: "http://prometheus-operated.monitoring:9090"
        query: sum(sortedf_num_requests_running{job="sortedf"})
        threshold: "128"
