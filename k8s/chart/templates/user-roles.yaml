# These extend the built-in roles, so a namespace's owners manage its identities and policies.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keybound.clusterMetadata" "keybound-view" }}
    rbac.authorization.k8s.io/aggregate-to-view: 'true'
rules:
  - apiGroups: [keybound.dev]
    resources: [workloadidentities, accesspolicies]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keybound.clusterMetadata" "keybound-edit" }}
    rbac.authorization.k8s.io/aggregate-to-edit: 'true'
    rbac.authorization.k8s.io/aggregate-to-admin: 'true'
rules:
  - apiGroups: [keybound.dev]
    resources: [workloadidentities, accesspolicies]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
