{{- if .Values.ingress.enabled -}}
{{- $name := include "sortedf.name" . -}}
{{- $host := required "ingress.enabled needs ingress.host" .Values.ingress.host -}}
{{- $services := dict -}}
{{- range .Values.ingress.paths }}{{ $_ := set $services . $name }}{{ end -}}
{{- if .Values.batches.enabled -}}
{{- range list "/v1/batches" "/v1/files" }}{{ $_ := set $services . (print $name "-batches") }}{{ end -}}
{{- end -}}
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: {{ $name }}
  {{- with .Values.ingress.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  {{- with .Values.ingress.className }}
  ingressClassName: {{ quote . }}
  {{- end }}
  {{- with .Values.ingress.tlsSecret }}
  tls:
    - {hosts: [{{ quote $host }}], secretName: {{ quote . }}}
  {{- end }}
  rules:
    - host: {{ quote $host }}
      http:
        paths:
          {{- /* The longest first, for controllers that take the first match. */}}
          {{- range $path := keys $services | sortAlpha | reverse }}
          - path: {{ quote $path }}
            pathType: Prefix
            backend:
              service: {name: {{ get $services $path }}, port: {name: http}}
          {{- end }}
{{- end }}
