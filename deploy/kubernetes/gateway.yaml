# Written by generate.py from deploy/chart and values.yaml.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sortedf
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: sortedf}
---
apiVersion: v1
kind: Service
metadata:
  name: sortedf
  labels: {app.kubernetes.io/name: sortedf}
spec:
  type: ClusterIP
  selector: {app.kubernetes.io/name: sortedf}
  ports:
    - {name: http, port: 9000, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sortedf
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {"app.kubernetes.io/name":"sortedf"}
  template:
    metadata:
      labels: {"app.kubernetes.io/name":"sortedf"}
    spec:
      enableServiceLinks: false # The service would otherwise set SORTEDF_PORT.
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 320 # preStop 10, timeouts.drain_s, and 10 to exit.
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: sortedf}
      containers:
        - name: gateway
          image: "sortedf:0.1.0"
          env:
            - {name: SORTEDF_CONFIG, value: /etc/sortedf/sortedf.yaml}
          envFrom: # For SORTEDF_API_KEYS.
            - secretRef: {name: "sortedf", optional: true}
          ports:
            - {name: http, containerPort: 9000}
          startupProbe:
            httpGet: {path: /health, port: http, scheme: HTTP}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /ready, port: http, scheme: HTTP}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe: # Patient, because a restart loses the backlog.
            httpGet: {path: /health, port: http, scheme: HTTP}
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # SIGTERM refuses new work at once, so first let the service stop sending any.
            preStop:
              sleep: {seconds: 10}
          resources: {"limits":{"memory":"2Gi"},"requests":{"cpu":"1","memory":"1Gi"}}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: settings, mountPath: /etc/sortedf, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: sortedf}
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
