{{/* A value as a variable holds it. Printed as it is, a large number from a values file would be 5e+06. */}}
{{- define "keybound.text" -}}
{{- if kindIs "string" . }}{{ . }}
{{- else if kindIs "slice" . }}{{ join "," . }}
{{- else }}{{ toJson . }}
{{- end }}
{{- end }}

{{/* The data of the ConfigMap keybound-issuer-settings, as JSON. Kubernetes expands no $(VAR) in what it holds. */}}
{{- define "keybound.issuerSettings" -}}
{{- $settings := dict "KEYBOUND_TRUST_DOMAIN" .Values.trustDomain }}
{{- $names := .Values.https.serverNames }}
{{- if .Values.https.url }}
  {{- $names = prepend $names "keybound-issuer.keybound-system.svc" }}
{{- end }}
{{- with $names }}
  {{- $_ := set $settings "KEYBOUND_SERVER_NAME" (join "," (uniq .)) }}
{{- end }}
{{- if .Values.https.tlsSecretName }}
  {{- $_ := set $settings "KEYBOUND_HTTPS_CERT_FILE" "/etc/keybound/https-tls/tls.crt" }}
  {{- $_ := set $settings "KEYBOUND_HTTPS_KEY_FILE" "/etc/keybound/https-tls/tls.key" }}
{{- end }}
{{- if .Values.ca.secretName }}
  {{- $_ := set $settings "KEYBOUND_CA_CERT_FILE" "/etc/keybound/ca/tls.crt" }}
  {{- $_ := set $settings "KEYBOUND_CA_KEY_FILE" "/etc/keybound/ca/tls.key" }}
{{- end }}
{{- with .Values.ca.chainKey }}
  {{- $_ := set $settings "KEYBOUND_CA_CHAIN_FILE" (print "/etc/keybound/ca/" .) }}
{{- end }}
{{- if .Values.login.issuer }}
  {{- $_ := set $settings "KEYBOUND_LOGIN_ISSUER" .Values.login.issuer }}
  {{- $_ := set $settings "KEYBOUND_LOGIN_CLIENT_ID" (include "keybound.text" .Values.login.clientId) }}
  {{- $_ := set $settings "KEYBOUND_LOGIN_URL" .Values.login.url }}
{{- end }}
{{- range $name, $value := .Values.issuer.settings }}
  {{- if not (kindIs "invalid" $value) }}
    {{- if hasKey $settings $name }}
      {{- fail (printf "issuer.settings.%s: the values under ca set it already; give only one of the two" $name) }}
    {{- end }}
    {{- $_ := set $settings $name (include "keybound.text" $value) }}
  {{- end }}
{{- end }}
{{- /* A setting of the user's that bounds a lifetime takes that lifetime over, or the two could contradict each other. */}}
{{- if .Values.issuer.longLifetimes }}
  {{- if not (pick $settings "KEYBOUND_SVID_TTL" "KEYBOUND_MAX_SVID_TTL") }}
    {{- $_ := set $settings "KEYBOUND_SVID_TTL" "2h" }}
  {{- end }}
  {{- if not (pick $settings "KEYBOUND_TOKEN_TTL" "KEYBOUND_MAX_TOKEN_TTL" "KEYBOUND_TOKEN_KEY_TTL") }}
    {{- $_ := set $settings "KEYBOUND_TOKEN_TTL" "80m" }}
    {{- $_ := set $settings "KEYBOUND_MAX_TOKEN_TTL" "80m" }}
  {{- end }}
{{- end }}
{{- toJson $settings }}
{{- end }}

{{/* A quantity as a number, so that 2048Mi equals 2Gi. */}}
{{- define "keybound.amount" -}}
{{- $units := dict "m" 1e-3 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "P" 1e15 "E" 1e18 }}
{{- range $power, $unit := list "Ki" "Mi" "Gi" "Ti" "Pi" "Ei" }}
  {{- $_ := set $units $unit (printf "0x1p%d" (mul 10 (add1 $power)) | float64) }}
{{- end }}
{{- $unit := regexFind "[A-Za-z]+$" (toString .) }}
{{- mulf (trimSuffix $unit (toString .)) (get $units $unit | default 1) }}
{{- end }}

{{- define "keybound.issuerUrl" -}}
{{ .Values.https.url | default "https://keybound-issuer.keybound-system.svc:8443" | trimSuffix "/" }}
{{- end }}

{{/* The Secrets that the issuer mounts under /etc/keybound, as JSON from folder to Secret. */}}
{{- define "keybound.issuerSecrets" -}}
{{- $secrets := dict "database" .Values.postgres.secretName "ca" .Values.ca.secretName "https-tls" .Values.https.tlsSecretName }}
{{- if .Values.login.issuer }}
  {{- $_ := set $secrets "login" .Values.login.secretName }}
  {{- $_ := set $secrets "login-tls" .Values.login.tlsSecretName }}
{{- end }}
{{- range $folder, $name := $secrets }}
  {{- if not $name }}{{ $_ := unset $secrets $folder }}{{ end }}
{{- end }}
{{- toJson $secrets }}
{{- end }}
