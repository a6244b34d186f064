apiVersion: v1
kind: ServiceAccount
{{ include "keybound.metadata" "keybound-issuer" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
{{ include "keybound.clusterMetadata" "keybound-issuer" }}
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
{{ include "keybound.clusterMetadata" "keybound-issuer" }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: keybound-issuer }
subjects:
  - { kind: ServiceAccount, name: keybound-issuer, namespace: keybound-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
{{ include "keybound.metadata" "keybound-issuer" }}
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
{{ include "keybound.metadata" "keybound-issuer" }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: keybound-issuer }
subjects:
  - { kind: ServiceAccount, name: keybound-issuer, namespace: keybound-system }
