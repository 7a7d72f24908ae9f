# The chart's values from which generate.py writes the manifests in this folder.
engines:
  url: dns+http://vllm:8000 # Each pod behind the headless service in vllm.yaml is an engine.
  models: [Qwen/Qwen2.5-1.5B-Instruct] # Known even while the fleet is at zero.
redis: {name: valkey}
serviceMonitor: {enabled: true}
autoscaler: {enabled: true}
