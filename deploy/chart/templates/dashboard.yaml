{{- if .Values.dashboard.enabled -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "sortedf.name" . }}-dashboard
  labels: {{ toJson .Values.dashboard.labels }}
data:
  sortedf.json: {{ include "sortedf.file" (dict "root" . "name" "dashboard.json") | toJson }}
{{- end }}
