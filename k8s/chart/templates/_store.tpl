{{- define "keybound.backupClaim" -}}
{{ .Values.backup.existingClaim | default "keybound-backups" }}
{{- end }}

{{/*
The spec of a pod that opens the issuer's store itself, with the backups at /backups. Takes "root", the container's
"name" and "command", and the "podAffinity" that keeps it with the issuer's volume, which one node at a time can mount.
*/}}
{{- define "keybound.storePod" -}}
{{- $values := .root.Values }}
{{- $postgres := $values.postgres.secretName }}
{{- $affinity := pick ($values.issuer.affinity | default dict) "nodeAffinity" }}
{{- if not $postgres }}{{ $_ := set $affinity "podAffinity" .podAffinity }}{{ end }}
{{- $scheduling := set (omit $values.issuer "affinity") "affinity" $affinity -}}
automountServiceAccountToken: false
{{ include "keybound.pod" (dict "root" .root "values" $scheduling "ownsVolume" true) }}
# Process 1 ignores SIGTERM. A backup or a restore that is killed changes nothing.
terminationGracePeriodSeconds: 1
containers:
  - name: {{ .name }}
    {{- include "keybound.container" .root | nindent 4 }}
    command: {{ toJson .command }}
    env:
      {{- if $postgres }}
      - name: KEYBOUND_DATABASE_URL
        valueFrom:
          secretKeyRef: { name: {{ quote $postgres }}, key: url }
      {{- else }}
      - { name: KEYBOUND_DATA_DIR, value: /var/lib/keybound/data }
      {{- end }}
    {{- with $values.issuer.settingsSecretName }}
    envFrom:
      - secretRef: { name: {{ quote . }} }
    {{- end }}
    resources:
      requests: { cpu: 10m, memory: 128Mi }
      limits: { memory: 1Gi }
    volumeMounts:
      - { name: tmp, mountPath: /tmp }
      {{- if $postgres }}
      - { name: database, mountPath: /etc/keybound/database, readOnly: true }
      {{- range $values.issuer.volumeMounts }}
      - {{ toJson . }}
      {{- end }}
      {{- else }}
      # SQLite writes to its lock files even to read.
      - { name: data, mountPath: /var/lib/keybound }
      {{- end }}
      {{- if $values.backup.enabled }}
      - { name: backups, mountPath: /backups }
      {{- end }}
volumes:
  - { name: tmp, emptyDir: { sizeLimit: 1Gi } }
  {{- if $postgres }}
  - { name: database, secret: { secretName: {{ quote $postgres }} } }
  {{- /* The URL may name a file in one of these. */}}
  {{- range $values.issuer.volumes }}
  - {{ toJson . }}
  {{- end }}
  {{- else }}
  - { name: data, persistentVolumeClaim: { claimName: data-keybound-issuer-0 } }
  {{- end }}
  {{- if $values.backup.enabled }}
  - { name: backups, persistentVolumeClaim: { claimName: {{ include "keybound.backupClaim" .root | quote }} } }
  {{- end }}
{{- end }}

{{/* A term of pod affinity for the issuer's node. */}}
{{- define "keybound.besideIssuer" -}}
topologyKey: kubernetes.io/hostname
labelSelector:
  matchLabels: { app.kubernetes.io/name: keybound-issuer }
{{- end }}

{{/* The spec of a Job that takes one backup. Takes "root" and the "restartPolicy". */}}
{{- define "keybound.backupJob" -}}
{{- $command := list "keybound" "backup" "--out=/backups" (print "--keep=" (int .root.Values.backup.keep)) }}
{{- $affinity := dict "requiredDuringSchedulingIgnoredDuringExecution" (list (include "keybound.besideIssuer" . | fromYaml)) -}}
backoffLimit: 4
# One that cannot be scheduled must not hold up the next for ever.
activeDeadlineSeconds: 1800
template:
  {{- include "keybound.podMetadata" (dict "name" "keybound-backup" "values" .root.Values.issuer) | nindent 2 }}
  spec:
    restartPolicy: {{ .restartPolicy }}
    {{- include "keybound.storePod" (dict "root" .root "name" "backup" "command" $command "podAffinity" $affinity) | nindent 4 }}
{{- end }}
