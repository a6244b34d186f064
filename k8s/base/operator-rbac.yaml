# Generated from k8s/chart by "npm run manifests". Do not edit.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: keybound-operator
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keybound-operator
  labels:
    app.kubernetes.io/part-of: keybound
rules:
  - apiGroups: [keybound.dev]
    resources:
      - workloadidentities
      - accesspolicies
      - revocations
      - federatedtrustdomains
      - oidcissuers
      - audiencealiases
      - oauthclients
      - clusterworkloadidentities
    verbs: [get, list, watch]
  - apiGroups: [keybound.dev]
    resources:
      - workloadidentities/status
      - accesspolicies/status
      - revocations/status
      - federatedtrustdomains/status
      - oidcissuers/status
      - audiencealiases/status
      - oauthclients/status
      - clusterworkloadidentities/status
    verbs: [patch]
  - apiGroups: ['']
    resources: [events]
    verbs: [create]

  # For ClusterWorkloadIdentities. The operator asks only for metadata.
  - apiGroups: ['']
    resources: [namespaces, serviceaccounts]
    verbs: [list, watch]

  # For spec.secretName. Users choose the names, and RBAC cannot select by label or owner.
  - apiGroups: ['']
    resources: [secrets]
    verbs: [get, list, watch, create, patch, delete]
  # To have the kubelet show a pod its replaced Secret at once. The policy keybound-operator narrows "patch".
  - apiGroups: ['']
    resources: [pods]
    verbs: [list, patch]
  # For spec.restartDeployments. The same policy narrows this one.
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, patch]

  # The trust bundle in each namespace that has an identity. RBAC cannot restrict "create" to a name.
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [create]
  - apiGroups: ['']
    resources: [configmaps]
    resourceNames: [keybound-trust-bundle]
    verbs: [get, list, watch, patch, delete]

  # Pod certificates. Admission lets these writes through only for the signer named last.
  - apiGroups: [certificates.k8s.io]
    resources: [podcertificaterequests]
    verbs: [list, watch]
  - apiGroups: [certificates.k8s.io]
    resources: [podcertificaterequests/status]
    verbs: [update]
  - apiGroups: [certificates.k8s.io]
    resources: [clustertrustbundles]
    verbs: [list, watch, create]
  - apiGroups: [certificates.k8s.io]
    resources: [clustertrustbundles]
    resourceNames: ['keybound.dev:svid:roots']
    verbs: [update]
  - apiGroups: [certificates.k8s.io]
    resources: [signers]
    resourceNames: [keybound.dev/svid]
    verbs: [sign, attest]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: keybound-operator
  labels:
    app.kubernetes.io/part-of: keybound
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: keybound-operator }
subjects:
  - { kind: ServiceAccount, name: keybound-operator, namespace: keybound-system }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: keybound-operator
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [keybound-operator]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: keybound-operator
  namespace: keybound-system
  labels:
    app.kubernetes.io/part-of: keybound
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: keybound-operator }
subjects:
  - { kind: ServiceAccount, name: keybound-operator, namespace: keybound-system }
