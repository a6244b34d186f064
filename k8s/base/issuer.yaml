# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: v1
kind: Service
metadata:
  name: keybound-issuer
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  selector: { app.kubernetes.io/name: keybound-issuer }
  ports:
    - { name: grpc, port: 8081, targetPort: grpc, appProtocol: tls }
    - { name: https, port: 8443, targetPort: https, appProtocol: https }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: keybound-issuer
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  replicas: 1
  serviceName: keybound-issuer
  # With the default policy, a pod that never became ready is not replaced when its settings are corrected.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: keybound-issuer }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: keybound-issuer
    spec:
      serviceAccountName: keybound-issuer
      # Service links would add KEYBOUND_ISSUER_* variables, among those that Keybound reads its settings from.
      enableServiceLinks: false
      # The user is the image's, or the one that OpenShift assigns.
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
        fsGroup: 65532
        # Otherwise the kubelet opens the database to the group again at each start.
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: issuer
          image: keybound
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          args:
            - issuer
            - --grpc-listen=:8081
            - --https-listen=:8443
            - --ops-listen=:9090
            - --kubernetes
            - --operator-service-account=keybound-system/keybound-operator
            - --bundle-config-map=keybound-system/keybound-issuer-bundle
            - --encryption-key-secret=keybound-system/keybound-issuer-encryption-key
            - "--issuer-url=https://keybound-issuer.keybound-system.svc:8443"
          env:
            # A variable, so that "kubectl exec keybound-issuer-0 -- keybound status" finds it too. The volume's top
            # folder belongs to root; the issuer makes a private one inside it.
            - { name: KEYBOUND_DATA_DIR, value: /var/lib/keybound/data }
            # This Secret exists only while the encryption secret is being changed.
            - name: KEYBOUND_OLD_ENCRYPTION_KEY
              valueFrom:
                secretKeyRef: { name: keybound-issuer-old-encryption-key, key: encryption.key, optional: true }
          envFrom:
            - configMapRef: { name: keybound-issuer-settings }
          ports:
            - { name: grpc, containerPort: 8081 }
            - { name: https, containerPort: 8443 }
            - { name: ops, containerPort: 9090 }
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
          resources: {"limits":{"memory":"1Gi"},"requests":{"cpu":"100m","memory":"256Mi"}}
          volumeMounts:
            - { name: data, mountPath: /var/lib/keybound }
            - { name: tmp, mountPath: /tmp }
      volumes:
        # SQLite puts the temporary files of large statements here.
        - { name: tmp, emptyDir: { sizeLimit: 1Gi } }
  # Kubernetes refuses any change here, even a label, and keeps the claim when the StatefulSet is deleted.
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: "2Gi" }
