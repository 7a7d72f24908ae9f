# Written by generate.py from deploy/chart and values.yaml.
backends:
- models:
  - Qwen/Qwen2.5-1.5B-Instruct
  url: dns+http://vllm:8000
keep_alive: 15
limits:
  max_backlog_bytes: 268435456
redis: redis://valkey:6379
replicas:
  expected: 2
timeouts:
  drain_s: 300
