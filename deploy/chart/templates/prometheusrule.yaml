{{- if .Values.prometheusRule.enabled -}}
{{- $name := include "sortedf.name" . -}}
{{- $job := printf "job=%q" $name -}}
{{- $spec := include "sortedf.file" (dict "root" . "name" "rules.yml") | fromYaml -}}
{{- /* Each selector gets this release's job, or two releases would record and alert twice. */ -}}
{{- range $spec.groups }}{{ range .rules -}}
{{- $expr := regexReplaceAll `sortedf_[\w:]+` (replace `job="sortedf"` $job .expr) (printf "${0}{%s}" $job) -}}
{{- $_ := set . "expr" (replace "}{" ", " $expr) -}}
{{- end }}{{ end -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  {{- with .Values.prometheusRule.labels }}
  labels: {{ toJson . }}
  {{- end }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
