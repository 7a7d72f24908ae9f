backends:
  - url: https://127.0.0.1:8001/engine/v1
    kind: llamacpp
    models: [small, "*"]
    kv_budget: 8192
    max_sequences: 4
    max_prefill_tokens: 2048
    context_tokens: 4096
    prefix_caching: false
    api_key_env: ENGINE_KEY
  - dns+http://localhost:8002
host: 0.0.0.0
port: 9100
kv_budget: 16000
policy: sorted-g
solver: exact
prefill_weight: 0.02
tail_guard: 1.5
priorities: [high, flex, background]
default_priority: flex
api_keys_file: keys.txt
extra_routes: [/version, /v1/files, /v1/batches]
request_log: "-"
predictor: {state_file: predictor.jsonl.gz, ignore_max_tokens: true}
limits:
  max_body_bytes: 1000000
  max_backlog_requests: 100
  max_backlog_bytes: 2000000
  max_wait_s: 60
  max_attempts: 2
timeouts:
  connect_s: 1
  silence_s: 2
  outage_s: 3
  client_s: 4
  drain_s: 5
  probe_s: 6
  probe_interval_s: 7
redis: valkey://127.0.0.1:6379
replicas: {namespace: chat, expected: 3, lease_s: 8}
