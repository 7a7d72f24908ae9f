image: {repository: registry.example/sortedf, tag: "7", pullSecrets: [registry]}
engines:
  podLabels: {app: vllm, tier: "1"}
  port: 8080
  namespace: engines
  models: [org/model]
replicas: 3
settings:
  api_keys_file: /etc/secrets/client-keys/keys
  limits: {max_body_bytes: 100000000}
  timeouts: {drain_s: 600.5}
  replicas: {namespace: production}
envSecret: variables
secretMounts: [client-keys, engine.certificate]
tls: {secret: certificate}
persistence: {enabled: true, requestLog: true, storageClass: fast}
batches: {enabled: true}
service: {type: LoadBalancer, port: 443, annotations: {internal: "true"}}
ingress: {enabled: true, host: llm.example, className: edge, tlsSecret: edge, annotations: {a: b}}
networkPolicy:
  enabled: true
  alsoFrom:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
serviceMonitor: {enabled: true, labels: {release: prometheus}}
prometheusRule: {enabled: true, labels: {release: prometheus}}
dashboard: {enabled: true}
autoscaler: {enabled: true, minReplicas: 0}
podAnnotations: {scrape: true}
nodeSelector: {pool: cpu}
tolerations: [{key: gateway, operator: Exists}]
affinity:
  nodeAffinity:
    preferredDuringSchedulingIgnoredDuringExecution:
      - {weight: 1, preference: {matchExpressions: [{key: near, operator: Exists}]}}
