{{- $term := dict "weight" 100 "podAffinityTerm" (include "keybound.besideIssuer" . | fromYaml) }}
{{- $affinity := dict "preferredDuringSchedulingIgnoredDuringExecution" (list $term) -}}
# A pod that has the store while the issuer is stopped. docs/kubernetes-recovery.md scales it up for a restore.
apiVersion: apps/v1
kind: Deployment
{{ include "keybound.metadata" "keybound-maintenance" }}
spec:
  replicas: 0
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: keybound-maintenance }
  template:
    {{- include "keybound.podMetadata" (dict "name" "keybound-maintenance" "values" .Values.issuer) | nindent 4 }}
    spec:
      {{- include "keybound.storePod" (dict "root" . "name" "maintenance" "command" (list "sleep" "infinity") "podAffinity" $affinity) | nindent 6 }}
