{{- /* They are templates because Helm never upgrades what is in a folder named crds. */}}
{{- $metadata := `
metadata:
  labels: { app.kubernetes.io/part-of: keybound, keybound.dev/keep: 'true' }
  annotations: { helm.sh/resource-policy: keep }
` }}
{{- .Files.Get "definitions/crds.yaml" | replace "\nmetadata:\n" $metadata }}
