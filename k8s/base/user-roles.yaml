# Generated from k8s/chart by "npm run manifests". Do not edit.
# These extend the built-in roles, so a namespace's owners manage its identities and policies.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keybound-view
  labels:
    app.kubernetes.io/part-of: keybound
    rbac.authorization.k8s.io/aggregate-to-view: 'true'
rules:
  - apiGroups: [keybound.dev]
    resources: [workloadidentities, accesspolicies]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keybound-edit
  labels:
    app.kubernetes.io/part-of: keybound
    rbac.authorization.k8s.io/aggregate-to-edit: 'true'
    rbac.authorization.k8s.io/aggregate-to-admin: 'true'
rules:
  - apiGroups: [keybound.dev]
    resources: [workloadidentities, accesspolicies]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
