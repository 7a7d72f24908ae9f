{{/* A set of gateway replicas. With a `size` each has a volume, so they are a StatefulSet. */}}
{{- define "sortedf.replicas" -}}
{{- $values := .root.Values -}}
{{- $name := include "sortedf.name" .root -}}
{{- $batches := eq .component "batches" -}}
{{- $labels := dict "app.kubernetes.io/name" $name -}}
{{- if .size }}{{ $_ := set $labels "app.kubernetes.io/component" .component }}{{ end -}}
{{- $settings := include "sortedf.settings" .root -}}
{{- $drain := dig "timeouts" "drain_s" 300 (fromYaml $settings) | float64 | ceil | int -}}
{{- $scheme := ternary "HTTPS" "HTTP" (not (empty $values.tls.secret)) -}}
apiVersion: apps/v1
kind: {{ if .size }}StatefulSet{{ else }}Deployment{{ end }}
metadata:
  name: {{ $name }}{{ if $batches }}-batches{{ end }}
spec:
  replicas: {{ .count }}
  {{- if .size }}
  serviceName: {{ $name }}
  podManagementPolicy: Parallel
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: {{ .size }}}
        {{- with $values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
  {{- else }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  {{- end }}
  selector:
    matchLabels: {{ toJson $labels }}
  template:
    metadata:
      labels: {{ toJson $labels }}
      annotations:
        checksum/settings: {{ fromYaml $settings | toJson | sha256sum | quote }}
        {{- range $key, $value := $values.podAnnotations }}
        {{ quote $key }}: {{ quote $value }}
        {{- end }}
    spec:
      enableServiceLinks: false # The service would otherwise set SORTEDF_PORT.
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: {{ add $drain 20 }} # preStop 10, timeouts.drain_s, and 10 to exit.
      {{- if .size }}
      # Any other policy would open the batch files to the group at each mount.
      securityContext: {fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch}
      {{- end }}
      {{- with $values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- range $key := list "nodeSelector" "tolerations" "affinity" }}
      {{- with get $values $key }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: {{ $name }}}
      containers:
        - name: gateway
          image: "{{ $values.image.repository }}:{{ $values.image.tag | default .root.Chart.AppVersion }}"
          env:
            - {name: SORTEDF_CONFIG, value: /etc/sortedf/sortedf.yaml}
            {{- if $batches }}
            - {name: SORTEDF_BATCH_DIR, value: /data/batches}
            {{- end }}
          envFrom: # For SORTEDF_API_KEYS.
            - secretRef: {name: {{ $values.envSecret | default $name | quote }}, optional: {{ empty $values.envSecret }}}
          ports:
            - {name: http, containerPort: 9000}
          startupProbe:
            httpGet: {path: /health, port: http, scheme: {{ $scheme }}}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /ready, port: http, scheme: {{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe: # Patient, because a restart loses the backlog.
            httpGet: {path: /health, port: http, scheme: {{ $scheme }}}
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # SIGTERM refuses new work at once, so first let the service stop sending any.
            preStop:
              sleep: {seconds: 10}
          resources: {{ toJson $values.resources }}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: settings, mountPath: /etc/sortedf, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- if .size }}
            - {name: data, mountPath: /data}
            {{- end }}
            {{- if $values.tls.secret }}
            - {name: tls, mountPath: /etc/tls, readOnly: true}
            {{- end }}
            {{- range $number, $secret := $values.secretMounts }}
            - {name: secret-{{ $number }}, mountPath: /etc/secrets/{{ $secret }}, readOnly: true}
            {{- end }}
      volumes:
        - name: settings
          configMap: {name: {{ $name }}}
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
        {{- with $values.tls.secret }}
        - name: tls
          secret: {secretName: {{ quote . }}}
        {{- end }}
        {{- range $number, $secret := $values.secretMounts }}
        - name: secret-{{ $number }}
          secret: {secretName: {{ quote $secret }}}
        {{- end }}
{{- end -}}
