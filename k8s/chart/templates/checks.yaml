{{- /* Refuses values that are each valid but cannot work together, or with what is installed. It renders nothing. */}}
{{- $hasCluster := include "keybound.hasCluster" . }}

{{- /* Without a cluster, "default" means that no namespace was named. Every object names its own. */}}
{{- if and (ne .Release.Namespace "keybound-system") (or $hasCluster (ne .Release.Namespace "default")) }}
  {{- fail (printf "the namespace must be keybound-system, not %s: pods with a Secret or a pod certificate look for the issuer there. Pass --namespace keybound-system" .Release.Namespace) }}
{{- end }}

{{- with .Values }}
  {{- if not .trustDomain }}
    {{- fail "trustDomain is required, as in --set trustDomain=example.org. It cannot be changed after the first start" }}
  {{- end }}
  {{- if and (gt (int .issuer.replicas) 1) (not .postgres.secretName) }}
    {{- fail "issuer.replicas above 1 needs postgres.secretName: on SQLite each replica would have a root of its own" }}
  {{- end }}
  {{- if and .ca.chainKey (not .ca.secretName) }}
    {{- fail "ca.chainKey needs ca.secretName" }}
  {{- end }}

  {{- range $program, $resources := dict "issuer" .issuer.resources "operator" .operator.resources }}
    {{- range $name, $request := ($resources).requests }}
      {{- $limit := get (($resources).limits | default dict) $name }}
      {{- if and $request $limit (gt (include "keybound.amount" $request | float64) (include "keybound.amount" $limit | float64)) }}
        {{- fail (printf "%s.resources.requests.%s is above %s.resources.limits.%s, which is %v" $program $name $program $name $limit) }}
      {{- end }}
    {{- end }}
  {{- end }}

  {{- range $key := list "clientId" "url" }}
    {{- if and $.Values.login.issuer (not (get $.Values.login $key)) }}
      {{- fail (printf "login.issuer needs login.%s" $key) }}
    {{- else if and (get $.Values.login $key) (not $.Values.login.issuer) }}
      {{- fail (printf "login.%s needs login.issuer, which switches login on" $key) }}
    {{- end }}
  {{- end }}
  {{- if eq (trimSuffix "/" .login.url) (include "keybound.issuerUrl" $) }}
    {{- fail "login.url must differ from https.url, whose listener asks for client certificates" }}
  {{- end }}

  {{- $outside := list "NodePort" "LoadBalancer" }}
  {{- if and (has .https.service.type $outside) (not (or .https.url .https.serverNames)) }}
    {{- fail "https.service.type needs https.url or https.serverNames, or the issuer's certificate has no name that clients outside can check" }}
  {{- end }}
  {{- if and .https.service.annotations (not .https.service.type) }}
    {{- fail "https.service.annotations needs https.service.type" }}
  {{- end }}
  {{- range $listener, $service := dict "https" .https.service "login" .login.service }}
    {{- range $key, $types := dict "nodePort" $outside "externalTrafficPolicy" $outside "loadBalancerSourceRanges" (list "LoadBalancer") }}
      {{- if and (get $service $key) (not (has $service.type $types)) }}
        {{- fail (printf "%s.service.%s needs %s.service.type to be %s" $listener $key $listener (join " or " $types)) }}
      {{- end }}
    {{- end }}
  {{- end }}

  {{- range $key, $kind := dict "podMonitor" "PodMonitor" "prometheusRule" "PrometheusRule" }}
    {{- if and $hasCluster (get $.Values.monitoring $key).enabled (not ($.Capabilities.APIVersions.Has (print "monitoring.coreos.com/v1/" $kind))) }}
      {{- fail (printf "monitoring.%s.enabled needs the Prometheus operator: the cluster has no kind %s" $key $kind) }}
    {{- end }}
  {{- end }}

  {{- /* An issuer that has published a bundle would refuse to start with another trust domain. */}}
  {{- $installed := dig "data" "trust-domain" .trustDomain (lookup "v1" "ConfigMap" "keybound-system" "keybound-issuer-bundle") }}
  {{- if ne $installed .trustDomain }}
    {{- fail (printf "trustDomain is %s in this cluster, and only a purge changes it" $installed) }}
  {{- end }}

  {{- /* The API server would refuse these after the rest of the upgrade had been applied, and name no value. */}}
  {{- with lookup "apps/v1" "StatefulSet" "keybound-system" "keybound-issuer" }}
    {{- $claims := .spec.volumeClaimTemplates | default list }}
    {{- if eq (empty $claims) (empty $.Values.postgres.secretName) }}
      {{- fail "postgres.secretName: an upgrade cannot move the issuer between SQLite and PostgreSQL. Back up, uninstall, and restore into the other" }}
    {{- end }}
    {{- range $claims }}
      {{- if ne (.spec.storageClassName | default "") $.Values.sqlite.storageClassName }}
        {{- fail "sqlite.storageClassName cannot be changed by an upgrade" }}
      {{- end }}
      {{- $size := .spec.resources.requests.storage }}
      {{- if ne (include "keybound.amount" $size) (include "keybound.amount" $.Values.sqlite.size) }}
        {{- fail (printf "sqlite.size cannot be changed by an upgrade. Leave it at %s, and enlarge the claim data-keybound-issuer-0" $size) }}
      {{- end }}
    {{- end }}
  {{- end }}
{{- end }}
