# Several engines and models behind one port. A request goes by its `model`.
# Client keys come from SORTEDF_API_KEYS here, such as "key-one high,key-two".
host: 0.0.0.0
# api_keys_file: keys.txt   # Or a key on each line. SIGHUP reads it again.

backends:
  # Two engines with the same model share one backlog, whatever their sizes.
  - http://chat-1.example:8000
  - url: https://chat-2.example/vllm   # A path prefix is kept.
    api_key_env: CHAT_ENGINE_KEY
    # ca_file: internal-ca.pem

  # An engine for each address behind the name, such as a headless Kubernetes Service.
  # With its model named, requests wait while it scales up from zero.
  - url: dns+http://coder.example:8000
    models: [coder]

  # llama.cpp does not say how large a shared cache is: give the value of its -c flag.
  - url: http://small.example:8080
    kind: llamacpp
    kv_budget: 32768

# Without a header, a request is `interactive`. Batch jobs send x-sortedf-priority: batch.
priorities: [high, interactive, batch]
default_priority: interactive

# Tenants that wait share the engines by weight. A key names its own: "key-one name=search".
tenant_weights: {search: 3}

keep_alive: 15   # Seconds. A stream that waits then outlasts the idle timeout of a proxy.

request_log: "-"   # A JSON line for each request, on standard output.

limits:
  max_wait_s: 600   # No longer than the clients wait.
timeouts:
  drain_s: 120   # Less than the time between SIGTERM and SIGKILL.
