{{/* The purge finds what is cluster-wide by this label. */}}
{{- define "keybound.labels" -}}
app.kubernetes.io/part-of: keybound
{{- end }}

{{/* The metadata of an object in our namespace. Takes its name. */}}
{{- define "keybound.metadata" -}}
metadata:
  name: {{ . }}
  namespace: keybound-system
  labels:
    {{- include "keybound.labels" . | nindent 4 }}
{{- end }}

{{/* The metadata of a cluster-wide object. Takes its name. */}}
{{- define "keybound.clusterMetadata" -}}
metadata:
  name: {{ . }}
  labels:
    {{- include "keybound.labels" . | nindent 4 }}
{{- end }}

{{/* Empty under "helm template" and "helm lint", which have no cluster to ask. */}}
{{- define "keybound.hasCluster" -}}
{{- if lookup "v1" "Namespace" "" "kube-system" }}true{{ end }}
{{- end }}

{{/* The image of a container, and what every container has. */}}
{{- define "keybound.container" -}}
{{- $image := .Values.image -}}
{{- if $image.digest -}}
image: {{ printf "%s@%s" $image.repository $image.digest | quote }}
{{- else -}}
image: {{ printf "%s:%s" $image.repository (include "keybound.text" $image.tag | default .Chart.AppVersion) | quote }}
{{- end }}
{{- with $image.pullPolicy }}
imagePullPolicy: {{ . }}
{{- end }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
{{- end }}

{{/* What every pod has. Takes "root", the "values" of the issuer or the operator, and whether it "ownsVolume". */}}
{{- define "keybound.pod" -}}
{{- $openshift := .root.Values.openshift -}}
{{- if eq (toString $openshift) "auto" }}
  {{- $openshift = .root.Capabilities.APIVersions.Has "security.openshift.io/v1" }}
{{- end -}}
# Service links would add KEYBOUND_ISSUER_* variables, among those that Keybound reads its settings from.
enableServiceLinks: false
# The user is the image's, or the one that OpenShift assigns.
securityContext:
  runAsNonRoot: true
  seccompProfile: { type: RuntimeDefault }
  {{- if .ownsVolume }}
  {{- if not $openshift }}
  fsGroup: 65532
  {{- end }}
  # Otherwise the kubelet opens the database to the group again at each start.
  fsGroupChangePolicy: OnRootMismatch
  {{- end }}
{{- with .root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- range $key, $value := pick .values "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with $value }}
{{ $key }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{/* The metadata of a pod. Takes its "name", its "values", and the "settings" whose change replaces it. */}}
{{- define "keybound.podMetadata" -}}
metadata:
  labels:
    app.kubernetes.io/name: {{ .name }}
    {{- range $key, $value := .values.podLabels }}
    {{ toJson $key }}: {{ toJson $value }}
    {{- end }}
  {{- $annotations := deepCopy (.values.podAnnotations | default dict) }}
  {{- with .settings }}
  {{- $_ := set $annotations "keybound.dev/settings" (sha256sum .) }}
  {{- end }}
  {{- with $annotations }}
  annotations: {{ toJson . }}
  {{- end }}
{{- end }}

{{/* Takes the pods' "name", their "values", and the topology "keys" to spread over unless the values say otherwise. */}}
{{- define "keybound.spread" -}}
{{- if .values.topologySpreadConstraints -}}
topologySpreadConstraints:
  {{- range .values.topologySpreadConstraints }}
  {{- /* With no selector, a constraint would count no pod. */}}
  {{- $selector := .labelSelector | default (dict "matchLabels" (dict "app.kubernetes.io/name" $.name)) }}
  - {{ set (deepCopy .) "labelSelector" $selector | toJson }}
  {{- end }}
{{- else if .keys -}}
topologySpreadConstraints:
  {{- range .keys }}
  - topologyKey: {{ . }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels: { app.kubernetes.io/name: {{ $.name }} }
  {{- end }}
{{- end }}
{{- end }}

{{- define "keybound.probes" -}}
startupProbe:
  httpGet: { path: /healthz, port: ops }
  periodSeconds: 1
  failureThreshold: 300
livenessProbe:
  httpGet: { path: /healthz, port: ops }
  timeoutSeconds: 5
  failureThreshold: 6
readinessProbe:
  httpGet: { path: /readyz, port: ops }
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: 6
{{- end }}

{{/* Takes the pods' name. */}}
{{- define "keybound.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "keybound.metadata" . }}
spec:
  maxUnavailable: 1
  # No replica is ready while what it depends on is away, which must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: {{ . }} }
{{- end }}

{{/* A Service for one listener of the issuer. Takes the "listener", and the "service" values. */}}
{{- define "keybound.exposure" -}}
# The issuer ends TLS itself, so give this Service a load balancer or a route that passes TLS through.
apiVersion: v1
kind: Service
{{ include "keybound.metadata" (print "keybound-" .listener) }}
  {{- with .service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  {{- if ne .service.type "ClusterIP" }}
  type: {{ .service.type }}
  {{- end }}
  {{- range $key, $value := pick .service "loadBalancerSourceRanges" "externalTrafficPolicy" }}
  {{- with $value }}
  {{ $key }}: {{ toJson . }}
  {{- end }}
  {{- end }}
  selector: { app.kubernetes.io/name: keybound-issuer }
  ports:
    - name: {{ .listener }}
      port: {{ .service.port }}
      targetPort: {{ .listener }}
      appProtocol: https
      {{- with .service.nodePort }}
      nodePort: {{ . }}
      {{- end }}
{{- end }}
