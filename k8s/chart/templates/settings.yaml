apiVersion: v1
kind: ConfigMap
{{ include "keybound.metadata" "keybound-issuer-settings" }}
data: {{ include "keybound.issuerSettings" . }}
