# The agent proves who the pod is, and the workload needs only a SPIFFE library.
apiVersion: apps/v1
kind: Deployment
metadata: { name: checkout-with-agent, namespace: example-shop }
spec:
  selector:
    matchLabels: { app: checkout-with-agent }
  template:
    metadata:
      labels: { app: checkout-with-agent }
    spec:
      serviceAccountName: checkout
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        - name: agent
          image: keybound
          restartPolicy: Always
          args:
            - agent
            - --socket=/run/keybound/agent.sock
            # Only containers that mount the socket's volume can reach it, and they may run as any user.
            - --socket-mode=0666
            - --ops-listen=:9093
          ports:
            - { name: agent-ops, containerPort: 9093 }
          # Holds the workload back until there is an identity.
          startupProbe:
            httpGet: { path: /readyz, port: agent-ops }
            periodSeconds: 1
            failureThreshold: 300
          readinessProbe:
            httpGet: { path: /readyz, port: agent-ops }
          livenessProbe:
            httpGet: { path: /healthz, port: agent-ops }
          resources:
            requests: { cpu: 10m, memory: 96Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: keybound, mountPath: /var/run/secrets/keybound.dev, readOnly: true }
            - { name: socket, mountPath: /run/keybound }
      containers:
        - name: checkout
          image: keybound
          command: [node, /opt/keybound/examples/dist/kubernetes/caller.js]
          # The port opens at the first served call.
          readinessProbe:
            tcpSocket: { port: 8080 }
            periodSeconds: 1
          env:
            - { name: SPIFFE_ENDPOINT_SOCKET, value: 'unix:///run/keybound/agent.sock' }
            - { name: KEYBOUND_ISSUER, value: 'keybound-issuer.keybound-system.svc:8081' }
          resources:
            requests: { cpu: 10m, memory: 96Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: socket, mountPath: /run/keybound, readOnly: true }
      volumes:
        - name: socket
          emptyDir: { medium: Memory, sizeLimit: 1Mi }
        - name: keybound
          projected:
            sources:
              - serviceAccountToken: { audience: keybound, path: token }
              - configMap: { name: keybound-trust-bundle }
