{{- if .Values.autoscaler.enabled -}}
{{- $scaler := .Values.autoscaler -}}
{{- $job := printf "job=%q" (include "sortedf.name" .) -}}
{{- if not (include "sortedf.settings" . | fromYaml | dig "backends" list | toJson | contains "dns+") -}}
{{- fail "autoscaler.enabled needs engines.podLabels or a dns+ url: behind one address the gateway cannot count engines" -}}
{{- end -}}
# Do not scale on vllm:num_requests_waiting: behind the gateway it stays near zero.
# Each trigger asks for its query's value divided by its threshold, and the largest wins.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: {{ quote $scaler.deployment }}
  {{- with .Values.engines.namespace }}
  namespace: {{ quote . }}
  {{- end }}
spec:
  scaleTargetRef: {name: {{ quote $scaler.deployment }}}
  minReplicaCount: {{ $scaler.minReplicas }}
  maxReplicaCount: {{ $scaler.maxReplicas }}
  cooldownPeriod: 900
  advanced:
    horizontalPodAutoscalerConfig:
      behavior:
        scaleDown: {stabilizationWindowSeconds: 600}
  triggers:
    # Enough engines to work the backlog off in that many seconds.
    - type: prometheus
      name: backlog
      metadata:
        serverAddress: {{ quote $scaler.prometheus }}
        query: sum(sortedf_backlog_work_seconds{ {{- $job -}} })
        threshold: {{ quote $scaler.backlogSeconds }}
        ignoreNullValues: "false" # A lost scrape is an error, not an idle fleet.
    # The backlog is zero while engines keep up, so these two hold a busy fleet at its size.
    - type: prometheus
      name: kv
      metadata:
        serverAddress: {{ quote $scaler.prometheus }}
        query: >-
          sum(sum by (engine) (sortedf_kv_used_tokens{ {{- $job -}} })
          / (max by (engine) (sortedf_kv_budget_tokens{ {{- $job -}} }) > 0
          or max by (engine) (sortedf_kv_learned_tokens{ {{- $job -}} }) > 0))
        threshold: {{ quote $scaler.kvShare }}
    - type: prometheus
      name: running
      metadata:
        serverAddress: {{ quote $scaler.prometheus }}
        query: sum(sortedf_num_requests_running{ {{- $job -}} })
        threshold: {{ quote $scaler.runningRequests }}
{{- end }}
