{{- $name := include "sortedf.name" . -}}
{{- $size := ternary .Values.persistence.size "" (or .Values.persistence.enabled .Values.batches.enabled) -}}
{{ include "sortedf.replicas" (dict "root" . "component" "gateway" "count" .Values.replicas "size" $size) }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels: {app.kubernetes.io/name: {{ $name }}}
  {{- with .Values.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {app.kubernetes.io/name: {{ $name }}}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
{{- if .Values.disruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: {{ $name }}}
{{- end }}
