# Every value, at its default. docs/deployment.md has examples.

image:
  repository: sortedf # Where you pushed deploy/Dockerfile's image.
  tag: "" # Else the chart's appVersion.
  pullSecrets: [] # Names of Secrets.

engines:
  url: http://vllm:8000 # A Service or router that exists. settings.backends replaces it.
  # With the labels of the engines' pods, the gateway goes to each pod and not to the url.
  podLabels: {}
  port: 8000 # Of those pods.
  namespace: "" # Of those pods. Else the release's.
  models: [] # Else those that the engines list. Name them if the fleet may be at zero.

replicas: 2

# Any key of docs/configuration.md but host and port. A change rolls the replicas.
settings:
  keep_alive: 15 # Seconds; less than the idle timeout of any ingress or load balancer.
  limits:
    max_backlog_bytes: 268435456 # For each model and class; mind the memory limit.
  timeouts:
    drain_s: 300 # The pods' grace period follows it.

# A Secret whose keys become variables, such as SORTEDF_API_KEYS and SORTEDF_ADMIN_KEY. It must
# exist if you name it. Else the one with the gateway's name, if there is one.
envSecret: ""
# Secrets to mount at /etc/secrets/NAME, for api_keys_file, ca_file or a client certificate.
secretMounts: []

tls:
  secret: "" # A kubernetes.io/tls Secret. With it, the gateway serves only HTTPS.

# Valkey, through which replicas share budgets and quotas. For a Redis of your own, turn this off
# and set settings.redis, or SORTEDF_REDIS in the Secret.
redis:
  enabled: true
  name: "" # Else the gateway's name and -valkey.
  image: valkey/valkey:8.1-alpine
  resources:
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 512Mi}

# A volume for each replica, which keeps the predictor's state.
persistence:
  enabled: false
  requestLog: false # Also keep /data/requests.jsonl there. Nothing rotates it.
  size: 5Gi
  storageClass: "" # Else the cluster's default.

# One more replica, behind the Service NAME-batches, which serves the Batch and Files APIs from
# its volume. It turns persistence on.
batches:
  enabled: false
  size: 25Gi # Keep it above settings.limits.max_batch_dir_bytes, which is 20 GiB.

service:
  type: ClusterIP
  port: 9000
  annotations: {}

# Sends /v1/files and /v1/batches to the replica that has the batches, and the rest to any.
ingress:
  enabled: false
  host: ""
  className: ""
  tlsSecret: ""
  annotations: {}
  paths: [/v1] # Not /, since /metrics needs no key.

# Lets only the gateway and the engines themselves reach the pods with engines.podLabels.
networkPolicy:
  enabled: false
  alsoFrom: [] # More NetworkPolicy peers, such as the Prometheus that scrapes the engines.

disruptionBudget:
  enabled: true

# These two need the Prometheus Operator. Give the labels by which your Prometheus selects them.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 10s
  # With tls.secret. Else the Secret's ca.crt must vouch for the name NAME.NAMESPACE.svc.
  tlsConfig: {}
prometheusRule:
  enabled: false
  labels: {}

dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"} # What Grafana's sidecar looks for.

# Scales the engines, not the gateway. It needs KEDA, and the gateway must see each pod.
autoscaler:
  enabled: false
  deployment: vllm
  prometheus: http://prometheus-operated.monitoring:9090
  minReplicas: 1 # 0 works too: requests then wait for the first engine.
  maxReplicas: 8
  # What one pod should have. Multiply each by the pod's data-parallel ranks.
  backlogSeconds: 30
  kvShare: 0.7
  runningRequests: 128

resources:
  requests: {cpu: "1", memory: 1Gi}
  limits: {memory: 2Gi}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
