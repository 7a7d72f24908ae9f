# kubectl apply -k deploy. For other options, use the chart, from which most of these files come.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: sortedf

resources:
  - kubernetes/namespace.yaml
  - kubernetes/gateway.yaml
  - kubernetes/valkey.yaml
  - kubernetes/vllm.yaml
  - kubernetes/servicemonitor.yaml # Needs the Prometheus Operator.
  - kubernetes/scaledobject.yaml # Needs KEDA.

images:
  - name: sortedf
    newName: sortedf # Where you pushed deploy/Dockerfile's image.
    newTag: 0.1.0

configMapGenerator:
  # The name carries a hash of the content, so new settings roll the gateway.
  - name: sortedf
    files: [kubernetes/sortedf.yaml]
  - name: sortedf-dashboard
    files: [grafana/dashboards/sortedf.json]
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"} # What Grafana's sidecar looks for.
