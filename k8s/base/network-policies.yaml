# Generated from k8s/chart by "npm run manifests". Do not edit.
# Denies everything in the namespace but what it lists and what the others add.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: keybound
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  ingress:
    # To scrape metrics: kubectl label namespace monitoring keybound.dev/scrape-metrics=true
    - from:
        - namespaceSelector:
            matchLabels: { keybound.dev/scrape-metrics: 'true' }
      ports:
        - { port: 9090 }
        - { port: 9091 }
  egress:
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
        # A policy sees the port behind a Service, and OpenShift's DNS pods listen on this one.
        - { port: 5353, protocol: UDP }
        - { port: 5353, protocol: TCP }
    # No portable selector matches the API server. Add its port if "kubectl get endpointslice kubernetes" shows another.
    - ports:
        - { port: 443 }
        - { port: 6443 }
        - { port: 8443 }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: keybound-issuer
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: keybound-issuer }
  policyTypes: [Ingress]
  ingress:
    # From anywhere: callers prove who they are to the issuer itself.
    - ports:
        - { port: 8081 }
        - { port: 8443 }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: keybound-operator
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: keybound-operator }
  policyTypes: [Egress]
  egress:
    - to:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: keybound-issuer }
      ports:
        - { port: 8081 }
