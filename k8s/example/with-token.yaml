# The SDK makes the key in the process, and proves who it is with the pod's token.
apiVersion: v1
kind: ServiceAccount
metadata: { name: checkout, namespace: example-shop }
automountServiceAccountToken: false
---
apiVersion: keybound.dev/v1alpha1
kind: WorkloadIdentity
metadata: { name: checkout, namespace: example-shop }
spec:
  serviceAccountName: checkout
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: checkout, namespace: example-shop }
spec:
  selector:
    matchLabels: { app: checkout }
  template:
    metadata:
      labels: { app: checkout }
    spec:
      serviceAccountName: checkout
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: checkout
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
              - serviceAccountToken: { audience: keybound, path: token }
              - configMap: { name: keybound-trust-bundle }
