{{- if .Values.batches.enabled -}}
{{- $name := include "sortedf.name" . -}}
# A batch folder has one owner, and a StatefulSet never runs the old and the new pod at once.
{{ include "sortedf.replicas" (dict "root" . "component" "batches" "count" 1 "size" .Values.batches.size) }}
---
# It has no labels, or the ServiceMonitor would scrape its pod a second time.
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-batches
spec:
  selector: {app.kubernetes.io/name: {{ $name }}, app.kubernetes.io/component: batches}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
{{- end }}
