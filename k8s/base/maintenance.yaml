# Generated from k8s/chart by "npm run manifests". Do not edit.
# A pod that has the store while the issuer is stopped. docs/kubernetes-recovery.md scales it up for a restore.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: keybound-maintenance
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  replicas: 0
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/name: keybound-maintenance }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: keybound-maintenance
    spec:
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
      affinity: {"podAffinity":{"preferredDuringSchedulingIgnoredDuringExecution":[{"podAffinityTerm":{"labelSelector":{"matchLabels":{"app.kubernetes.io/name":"keybound-issuer"}},"topologyKey":"kubernetes.io/hostname"},"weight":100}]}}
      # Process 1 ignores SIGTERM. A backup or a restore that is killed changes nothing.
      terminationGracePeriodSeconds: 1
      containers:
        - name: maintenance
          image: keybound
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          command: ["sleep","infinity"]
          env:
            - { name: KEYBOUND_DATA_DIR, value: /var/lib/keybound/data }
          resources:
            requests: { cpu: 10m, memory: 128Mi }
            limits: { memory: 1Gi }
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
            # SQLite writes to its lock files even to read.
            - { name: data, mountPath: /var/lib/keybound }
      volumes:
        - { name: tmp, emptyDir: { sizeLimit: 1Gi } }
        - { name: data, persistentVolumeClaim: { claimName: data-keybound-issuer-0 } }
