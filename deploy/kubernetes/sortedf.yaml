# The gateway's settings, which the kustomization turns into a ConfigMap.
backends:
  - url: dns+http://vllm:8000 # Each pod behind the headless service is an engine.
    models: [Qwen/Qwen2.5-1.5B-Instruct] # Known even while the fleet is at zero.
keep_alive: 15 # Seconds; less than the idle timeout of any ingress or load balancer.
redis: redis://valkey:6379
replicas:
  expected: 2 # As in gateway.yaml.
limits:
  max_backlog_bytes: 268435456 # For each model and priority class; mind the memory limit.
timeouts:
  drain_s: 300 # See terminationGracePeriodSeconds in gateway.yaml.
