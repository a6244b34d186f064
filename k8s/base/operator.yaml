# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keybound-operator
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  maxUnavailable: 1
  # No replica is ready while what it depends on is away, which must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: keybound-operator }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: keybound-operator
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  replicas: 2
  selector:
    matchLabels: { app.kubernetes.io/name: keybound-operator }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: keybound-operator
    spec:
      serviceAccountName: keybound-operator
      # Service links would add KEYBOUND_ISSUER_* variables, among those that Keybound reads its settings from.
      enableServiceLinks: false
      # The user is the image's, or the one that OpenShift assigns.
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: keybound-operator }
      containers:
        - name: operator
          image: keybound
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          args:
            - operator
            - --issuer=keybound-issuer.keybound-system.svc:8081
            - --trust-bundle=/var/run/secrets/keybound.dev/ca.crt
            - --token-file=/var/run/secrets/keybound.dev/token
            - --lease=keybound-system/keybound-operator
            - --ops-listen=:9091
          ports:
            - { name: ops, containerPort: 9091 }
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
          resources: {"limits":{"memory":"1Gi"},"requests":{"cpu":"50m","memory":"192Mi"}}
          volumeMounts:
            - { name: keybound, mountPath: /var/run/secrets/keybound.dev, readOnly: true }
      volumes:
        - name: keybound
          projected:
            sources:
              - serviceAccountToken: { audience: keybound, path: token }
              # The issuer creates this at its first start, and the pod waits for it.
              - configMap: { name: keybound-issuer-bundle }
