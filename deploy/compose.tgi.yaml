# Puts TGI on a GPU in the simulated engine's place. Pass it with a second -f.
services:
  engine:
    image: "${TGI_IMAGE:?set it to the image that TGI's README names}"
    pull_policy: if_not_present
    command: ["--model-id=${MODEL:-Qwen/Qwen2.5-1.5B-Instruct}", --port=8000]
    environment: [HF_TOKEN]
    shm_size: 1g
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]
    volumes: ["models:/data"]

  gateway:
    environment:
      SORTEDF_KV_BUDGET: "${KV_BUDGET:-}" # Only a cap: the gateway learns TGI's size.

  load:
    command: [sortedf-load, run, "--url=http://gateway:9000", --rate=8, --requests=5000]

volumes:
  models:
