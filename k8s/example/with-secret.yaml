# The operator makes the key, and keeps it fresh in a Secret that any program can read.
apiVersion: v1
kind: ServiceAccount
metadata: { name: reports, namespace: example-shop }
automountServiceAccountToken: false
---
apiVersion: keybound.dev/v1alpha1
kind: WorkloadIdentity
metadata: { name: reports, namespace: example-shop }
spec:
  serviceAccountName: reports
  secretName: reports-tls
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: reports, namespace: example-shop }
spec:
  selector:
    matchLabels: { app: reports }
  template:
    metadata:
      labels: { app: reports }
    spec:
      serviceAccountName: reports
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: reports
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
              - secret: { name: reports-tls }
              # With it, the pod can start while the issuer is away.
              - configMap: { name: keybound-trust-bundle, optional: true, items: [{ key: feed.json, path: feed.json }] }
