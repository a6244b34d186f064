# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: keybound-login
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: keybound-issuer }
  policyTypes: [Ingress]
  ingress:
    - ports:
        - { port: 8444 }
---
# The issuer ends TLS itself, so give this Service a load balancer or a route that passes TLS through.
apiVersion: v1
kind: Service
metadata:
  name: keybound-login
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  selector: { app.kubernetes.io/name: keybound-issuer }
  ports:
    - name: login
      port: 8444
      targetPort: login
      appProtocol: https
