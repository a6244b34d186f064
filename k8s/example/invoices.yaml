# The service that is called, and the policy that says who may call it.
apiVersion: v1
kind: ServiceAccount
metadata: { name: invoices, namespace: example-billing }
automountServiceAccountToken: false
---
apiVersion: keybound.dev/v1alpha1
kind: WorkloadIdentity
metadata: { name: invoices, namespace: example-billing }
spec:
  serviceAccountName: invoices
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: invoices, namespace: example-billing }
spec:
  selector:
    matchLabels: { app: invoices }
  template:
    metadata:
      labels: { app: invoices }
    spec:
      serviceAccountName: invoices
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: invoices
          image: keybound
          command: [node, /opt/keybound/examples/dist/kubernetes/invoices.js]
          ports:
            - { name: https, containerPort: 9443 }
          readinessProbe:
            tcpSocket: { port: https }
            periodSeconds: 1
          # It goes on serving until every node sends new connections to its replacement.
          lifecycle:
            preStop:
              sleep: { seconds: 3 }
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
---
apiVersion: v1
kind: Service
metadata: { name: invoices, namespace: example-billing }
spec:
  selector: { app: invoices }
  ports:
    - { name: https, port: 9443, targetPort: https }
---
apiVersion: keybound.dev/v1alpha1
kind: AccessPolicy
metadata: { name: invoices, namespace: example-billing }
spec:
  serviceAccountName: invoices
  allow:
    - from: spiffe://example.org/ns/example-shop/*
      scopes: [invoices.read]
