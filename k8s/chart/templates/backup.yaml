{{- $backup := .Values.backup }}
{{- if $backup.enabled -}}
apiVersion: batch/v1
kind: CronJob
{{ include "keybound.metadata" "keybound-backup" }}
spec:
  schedule: {{ quote $backup.schedule }}
  concurrencyPolicy: Forbid
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 1
  jobTemplate:
    metadata:
      labels: { app.kubernetes.io/name: keybound-backup }
    spec:
      {{- include "keybound.backupJob" (dict "root" . "restartPolicy" "Never") | nindent 6 }}
{{- if not $backup.existingClaim }}
---
apiVersion: v1
kind: PersistentVolumeClaim
{{ include "keybound.metadata" "keybound-backups" }}
    keybound.dev/keep: 'true'
  annotations: { helm.sh/resource-policy: keep }
spec:
  accessModes: [ReadWriteOnce]
  {{- with $backup.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: { storage: {{ quote $backup.size }} }
{{- $claim := lookup "v1" "PersistentVolumeClaim" "keybound-system" "keybound-backups" }}
{{- if and (include "keybound.hasCluster" .) (ne (dig "status" "phase" "" $claim) "Bound") }}
---
# Most classes bind a claim only when a pod uses it, and "helm --wait" waits for that. This tries until the issuer is up.
apiVersion: batch/v1
kind: Job
{{ include "keybound.metadata" (print "keybound-backup-first-" .Release.Revision) }}
    app.kubernetes.io/name: keybound-backup
spec:
  ttlSecondsAfterFinished: 3600
  {{- include "keybound.backupJob" (dict "root" . "restartPolicy" "OnFailure") | nindent 2 }}
{{- end }}
{{- end }}
{{- end }}
