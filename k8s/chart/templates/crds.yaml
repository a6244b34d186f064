{{- /* They are templates because Helm never upgrades what is in a folder named crds. */}}
{{- $labels := set (include "keybound.labels" . | fromYaml) "keybound.dev/keep" "true" }}
{{- range .Files.Get "crds.json" | fromJsonArray }}
{{- $_ := set .metadata "labels" $labels }}
{{- $_ := set .metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
---
{{ toYaml . }}
{{- end }}
