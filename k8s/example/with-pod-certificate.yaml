# The kubelet makes the key, and the operator has it certified. The key never leaves the node.
apiVersion: v1
kind: ServiceAccount
metadata: { name: refunds, namespace: example-shop }
automountServiceAccountToken: false
---
apiVersion: keybound.dev/v1alpha1
kind: WorkloadIdentity
metadata: { name: refunds, namespace: example-shop }
spec:
  serviceAccountName: refunds
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: refunds, namespace: example-shop }
spec:
  selector:
    matchLabels: { app: refunds }
  template:
    metadata:
      labels: { app: refunds }
    spec:
      serviceAccountName: refunds
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: refunds
          image: keybound
          command: [node, /opt/keybound/examples/dist/kubernetes/caller.js]
          # The port opens at the first served call.
          readinessProbe:
            tcpSocket: { port: 8080 }
            periodSeconds: 1
          resources:
            requests: { cpu: 10m, memory: 96Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: keybound, mountPath: /var/run/secrets/keybound.dev, readOnly: true }
      volumes:
        - name: keybound
          projected:
            sources:
              - podCertificate:
                  signerName: keybound.dev/svid
                  keyType: ECDSAP256
                  credentialBundlePath: credentialbundle.pem
              # Not by name: the kubelet caches a named bundle for five minutes, even after its root has been replaced.
              - clusterTrustBundle: { signerName: keybound.dev/svid, labelSelector: {}, path: ca.crt }
              # With it, a container can restart while the issuer is away.
              - configMap: { name: keybound-trust-bundle, optional: true, items: [{ key: feed.json, path: feed.json }] }
