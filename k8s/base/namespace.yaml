# Whoever can run a pod or exec in this namespace can obtain any identity.
apiVersion: v1
kind: Namespace
metadata:
  name: keybound-system
  labels:
    keybound.dev/keep: 'true'
    pod-security.kubernetes.io/enforce: restricted
    pod-security.kubernetes.io/warn: restricted
