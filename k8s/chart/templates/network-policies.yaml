{{- if .Values.networkPolicy.enabled -}}
# Denies everything in the namespace but what it lists and what the others add.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "keybound.metadata" "keybound" }}
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  ingress:
    # To scrape metrics: kubectl label namespace monitoring keybound.dev/scrape-metrics=true
    - from:
        - namespaceSelector:
            matchLabels: { keybound.dev/scrape-metrics: 'true' }
      ports:
        - { port: 9090 }
        - { port: 9091 }
  egress:
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
        # A policy sees the port behind a Service, and OpenShift's DNS pods listen on this one.
        - { port: 5353, protocol: UDP }
        - { port: 5353, protocol: TCP }
    # No portable selector matches the API server. Add its port if "kubectl get endpointslice kubernetes" shows another.
    - ports:
        - { port: 443 }
        - { port: 6443 }
        - { port: 8443 }
        {{- $ports := .Values.networkPolicy.extraEgressPorts }}
        {{- with regexFind ":[0-9]+$" (urlParse .Values.login.issuer).host }}
        {{- $ports = append $ports (trimPrefix ":" .) }}
        {{- end }}
        {{- range $ports }}
        - { port: {{ . }} }
        {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "keybound.metadata" "keybound-issuer" }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: keybound-issuer }
  policyTypes: [Ingress]
  ingress:
    # From anywhere: callers prove who they are to the issuer itself.
    - ports:
        - { port: 8081 }
        - { port: 8443 }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "keybound.metadata" "keybound-operator" }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: keybound-operator }
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: keybound-issuer }
      ports:
        - { port: 8081 }
{{- if .Values.postgres.secretName }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "keybound.metadata" "keybound-issuer-database" }}
spec:
  podSelector:
    matchExpressions:
      - { key: app.kubernetes.io/name, operator: In, values: [keybound-issuer, keybound-backup, keybound-maintenance] }
  policyTypes: [Egress]
  egress:
    - ports:
        - { port: {{ .Values.postgres.port }} }
{{- end }}
{{- if .Values.login.issuer }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "keybound.metadata" "keybound-login" }}
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: keybound-issuer }
  policyTypes: [Ingress]
  ingress:
    - ports:
        - { port: 8444 }
{{- end }}
{{- end }}
