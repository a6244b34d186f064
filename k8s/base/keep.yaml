# "kubectl delete -k" deletes all that it applied. The namespace would take the CA with it, and the CRDs every team's
# resources and Secrets, so the API server refuses to delete those while they have the label keybound.dev/keep.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: keybound-keep
  labels: { keybound.dev/keep: 'true' }
  # No policy can guard a policy. This keeps it in force for a second "kubectl delete -k", until the purge.
  finalizers: [keybound.dev/keep]
spec:
  matchConstraints:
    objectSelector:
      matchLabels: { keybound.dev/keep: 'true' }
    resourceRules:
      - { apiGroups: [''], apiVersions: [v1], operations: [DELETE], resources: [namespaces, persistentvolumeclaims] }
      - apiGroups: [apiextensions.k8s.io]
        apiVersions: [v1]
        operations: [DELETE]
        resources: [customresourcedefinitions]
  validations:
    - expression: 'false'
      reason: Forbidden
      message: >-
        kept, so that uninstalling Keybound loses neither its CA nor any team's resources. To delete it, remove its
        label keybound.dev/keep, as "Purge" in docs/kubernetes.md does
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: keybound-keep
  labels: { keybound.dev/keep: 'true' }
  finalizers: [keybound.dev/keep]
spec:
  policyName: keybound-keep
  validationActions: [Deny]
