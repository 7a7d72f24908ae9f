# Puts vLLM on a GPU in the simulated engine's place. Pass it with a second -f.
services:
  engine:
    image: vllm/vllm-openai:v0.32.0
    pull_policy: if_not_present
    command: ["${MODEL:-Qwen/Qwen2.5-1.5B-Instruct}", --port=8000]
    environment: [HF_TOKEN]
    ipc: host
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]
    volumes: ["models:/root/.cache/huggingface"]

  # Only the simulated engine understands --hide-lengths.
  load:
    command: [sortedf-load, run, "--url=http://gateway:9000", --rate=8, --requests=5000]

volumes:
  models:
