{{- $name := include "sortedf.name" . -}}
{{- $labels := .Values.engines.podLabels -}}
{{- if $labels -}}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-engines
  namespace: {{ include "sortedf.engineNamespace" . | quote }}
spec:
  clusterIP: None # Headless: its name gives each pod's own address.
  selector: {{ toJson $labels }}
  ports:
    - {name: http, port: {{ .Values.engines.port }}}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
{{- if not $labels }}{{ fail "networkPolicy.enabled needs engines.podLabels" }}{{ end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}-engines
  namespace: {{ include "sortedf.engineNamespace" . | quote }}
spec:
  podSelector:
    matchLabels: {{ toJson $labels }}
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ quote .Release.Namespace }}}
          podSelector:
            matchLabels: {app.kubernetes.io/name: {{ $name }}}
        # An engine may span pods, or pass caches to another.
        - podSelector:
            matchLabels: {{ toJson $labels }}
        {{- range .Values.networkPolicy.alsoFrom }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
