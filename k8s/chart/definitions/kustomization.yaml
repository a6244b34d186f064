# Lets ../../base share the chart's CRDs, since Helm reads nothing outside the chart.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
labels:
  - pairs: { keybound.dev/keep: 'true' }
resources:
  - crds.yaml
