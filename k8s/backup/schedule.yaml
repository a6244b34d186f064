# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: keybound-backups
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
    keybound.dev/keep: 'true'
  annotations: { helm.sh/resource-policy: keep }
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: "5Gi" }
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: keybound-backup
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  schedule: "0 * * * *"
  concurrencyPolicy: Forbid
  successfulJobsHistoryLimit: 1
  failedJobsHistoryLimit: 1
  jobTemplate:
    metadata:
      labels: { app.kubernetes.io/name: keybound-backup }
    spec:
      backoffLimit: 4
      # One that cannot be scheduled must not hold up the next for ever.
      activeDeadlineSeconds: 1800
      template:
        metadata:
          labels:
            app.kubernetes.io/name: keybound-backup
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          # Service links would add KEYBOUND_ISSUER_* variables, among those that Keybound reads its settings from.
          enableServiceLinks: false
          # The user is the image's, or the one that OpenShift assigns.
          securityContext:
            runAsNonRoot: true
            seccompProfile: { type: RuntimeDefault }
            fsGroup: 65532
            # Otherwise the kubelet opens the database to the group again at each start.
            fsGroupChangePolicy: OnRootMismatch
          affinity: {"podAffinity":{"requiredDuringSchedulingIgnoredDuringExecution":[{"labelSelector":{"matchLabels":{"app.kubernetes.io/name":"keybound-issuer"}},"topologyKey":"kubernetes.io/hostname"}]}}
          # Process 1 ignores SIGTERM. A backup or a restore that is killed changes nothing.
          terminationGracePeriodSeconds: 1
          containers:
            - name: backup
              image: keybound
              terminationMessagePolicy: FallbackToLogsOnError
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              command: ["keybound","backup","--out=/backups","--keep=48"]
              env:
                - { name: KEYBOUND_DATA_DIR, value: /var/lib/keybound/data }
              resources:
                requests: { cpu: 10m, memory: 128Mi }
                limits: { memory: 1Gi }
              volumeMounts:
                - { name: tmp, mountPath: /tmp }
                # SQLite writes to its lock files even to read.
                - { name: data, mountPath: /var/lib/keybound }
                - { name: backups, mountPath: /backups }
          volumes:
            - { name: tmp, emptyDir: { sizeLimit: 1Gi } }
            - { name: data, persistentVolumeClaim: { claimName: data-keybound-issuer-0 } }
            - { name: backups, persistentVolumeClaim: { claimName: "keybound-backups" } }
