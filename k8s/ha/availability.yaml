# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: keybound-issuer-database
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  podSelector:
    matchExpressions:
      - { key: app.kubernetes.io/name, operator: In, values: [keybound-issuer, keybound-backup, keybound-maintenance] }
  policyTypes: [Egress]
  egress:
    - ports:
        - { port: 5432 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keybound-issuer
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
spec:
  maxUnavailable: 1
  # No replica is ready while what it depends on is away, which must not block the draining of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: keybound-issuer }
