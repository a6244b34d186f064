{{- define "keybound.monitoringMetadata" -}}
metadata:
  name: {{ .name }}
  namespace: keybound-system
  labels: {{ merge (include "keybound.labels" . | fromYaml) (.values.labels | default dict) | toJson }}
{{- end }}
{{- with .Values.monitoring }}
{{- if .podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
{{ include "keybound.monitoringMetadata" (dict "name" "keybound" "values" .podMonitor) }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchExpressions:
      - { key: app.kubernetes.io/name, operator: In, values: [keybound-issuer, keybound-operator] }
  podMetricsEndpoints:
    - { port: ops, path: /metrics }
{{- end }}
{{- if .prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "keybound.monitoringMetadata" (dict "name" "keybound" "values" .prometheusRule) }}
spec:
  {{- $.Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if .dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "keybound.monitoringMetadata" (dict "name" "keybound-dashboard" "values" .dashboard) }}
data:
  keybound.json: {{ $.Files.Get "monitoring/dashboard.json" | toJson }}
{{- end }}
{{- end }}
