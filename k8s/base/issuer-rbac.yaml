# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: keybound-issuer
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keybound-issuer
  labels:
    app.kubernetes.io/part-of: keybound
rules:
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  # An empty store must not make a new CA while this bundle is published.
  - apiGroups: [certificates.k8s.io]
    resources: [clustertrustbundles]
    resourceNames: ['keybound.dev:svid:roots']
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: keybound-issuer
  labels:
    app.kubernetes.io/part-of: keybound
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: keybound-issuer }
subjects:
  - { kind: ServiceAccount, name: keybound-issuer, namespace: keybound-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: keybound-issuer
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
rules:
  # RBAC cannot restrict "create" to a name.
  - apiGroups: ['']
    resources: [secrets, configmaps]
    verbs: [create]
  - apiGroups: ['']
    resources: [secrets]
    resourceNames: [keybound-issuer-encryption-key]
    verbs: [get]
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: [keybound-issuer-bundle]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: keybound-issuer
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: keybound-issuer }
subjects:
  - { kind: ServiceAccount, name: keybound-issuer, namespace: keybound-system }
