{{- if .Values.https.service.type }}
{{ include "keybound.exposure" (dict "listener" "https" "service" .Values.https.service) }}
{{- end }}
{{- if .Values.login.issuer }}
---
{{ include "keybound.exposure" (dict "listener" "login" "service" .Values.login.service) }}
{{- end }}
