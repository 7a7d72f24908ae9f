# Every key, at its default; only a backend's url has none. docs/configuration.md explains them.
# An empty value means "not set". A relative path starts from this file's folder.

backends:
  - url: http://127.0.0.1:8000   # http, https, dns+http or dns+https.
    kind: auto            # Or vllm, sglang, tgi, llamacpp, generic.
    models: []            # Else those that the engine lists. "*" takes any name.
    kv_budget:            # Tokens. Else the kv_budget below, else what the engine reports.
    max_sequences:        # Else what the engine reports, else 1024.
    max_prefill_tokens:   # Prompt tokens that may await their first token. Else measured.
    context_tokens:       # Else what the engine reports.
    prefix_caching:       # Whether a shared prefix is held once. Else by the engine.
    tokenizer:            # Else the tokenizer below.
    api_key_env:          # The variable that holds this engine's key,
    api_key_file:         # or the file that does.
    ca_file:              # PEM. Else the system's authorities.
    client_cert_file:     # PEM, for an engine that asks for a client certificate,
    client_key_file:      # and its key, if that is a separate file.

host: 127.0.0.1
port: 9000
kv_budget:   # For each backend that sets none.
tokenizer:   # A tokenizer.json, its folder or a Hugging Face name. Else the engine counts.

policy: sorted-f       # Or sorted-g, sorted-f-amin, kv-time, mc-sf, total-size, fcfs.
solver: local-swap     # Or exact, quantile-greedy, auto.
prefill_weight: 0.013  # For sorted-g.
tail_guard: 1.1        # Higher favours the mean over the tail; or off.
ttft_goal_s:           # What background work must leave possible: the first token,
tpot_goal_s:           # and the time between tokens.

priorities: [high, default, low]   # Highest first.
default_priority: default
deadlines_s: {}      # By class, for requests that state none, such as {high: 30}.
tenant_weights: {}   # Such as {search: 3}. Any other tenant has 1.

observe: false         # Pass every request on at once, and only learn, log and measure.
keep_alive:            # Seconds between writes to a stream that waits. Else none.
resume_streams: false  # Continue a plain-text stream on another engine if its own dies.

api_keys_file:    # On each line: KEY [HIGHEST CLASS] [name=TENANT] [trusted]
extra_routes: []  # More paths to pass to an engine, outside the budget.
request_log:      # A file, or "-" for standard output.
batch_dir:        # Turns on the Batch and Files APIs, and stores them.

tls:
  cert_file:  # PEM. With it the port serves HTTPS.
  key_file:   # Its key, if that is a separate file.

quotas:
  requests_per_minute: {}  # By tenant, such as {search: 600, "*": 60}.
  tokens_per_minute: {}
  excess: refuse           # Or background.

predictor:
  state_file:               # Keeps what was learned across restarts.
  ignore_max_tokens: false  # For benchmarks that force lengths.

limits:
  max_body_bytes: 33554432       # 32 MiB.
  max_body_values: 2000000       # In its JSON. An object or a list counts as 8.
  max_backlog_requests: 20000    # For each model and class.
  max_backlog_bytes: 1073741824  # 1 GiB, for each model and class.
  max_wait_s: 1800
  max_background_wait_s: 21600
  max_attempts: 3
  max_batch_dir_bytes: 21474836480    # 20 GiB.
  max_tenant_batch_bytes: 5368709120  # 5 GiB.

timeouts:
  connect_s: 5
  silence_s: 120        # Of an engine in the middle of an answer.
  outage_s: 15          # How long requests wait while all of a model's engines are down.
  client_s: 60          # Of a client that stops sending or reading.
  drain_s: 300          # After SIGTERM.
  probe_s: 3            # For a health check, a token count or a DNS look-up.
  probe_interval_s: 1

redis:   # A URL. Replicas then share each engine's budget.
replicas:
  namespace: default
  expected: 2   # Until Redis has been reached, each replica takes 1/expected of a budget.
  lease_s: 5
