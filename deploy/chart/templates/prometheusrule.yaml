{{- if .Values.prometheusRule.enabled -}}
{{- $name := include "sortedf.name" . -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  {{- with .Values.prometheusRule.labels }}
  labels: {{ toJson . }}
  {{- end }}
spec:
  {{- include "sortedf.file" (dict "root" . "name" "rules.yml") | replace `job="sortedf"` (printf "job=%q" $name) | nindent 2 }}
{{- end }}
