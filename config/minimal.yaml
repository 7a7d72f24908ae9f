# One vLLM or SGLang engine. Its KV budget, models and token counts come from the engine.
#   sortedf check --config config/minimal.yaml
#   sortedf serve --config config/minimal.yaml
backends:
  - http://127.0.0.1:8000

# TGI, llama.cpp and other engines do not report their cache's size in tokens:
# kv_budget: 16384
