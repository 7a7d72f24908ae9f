apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "sortedf.name" . }}
data:
  sortedf.yaml: |
    {{- include "sortedf.settings" . | nindent 4 }}
