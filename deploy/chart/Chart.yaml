apiVersion: v2
name: sortedf
description: A gateway that lowers the latency of overloaded LLM engines by choosing what runs next
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0" # For the preStop pause, which needs no shell in the image.
