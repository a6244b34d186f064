# RBAC cannot limit a patch to an annotation. Without this, the operator could change the image of any pod.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
{{ include "keybound.clusterMetadata" "keybound-operator" }}
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - { apiGroups: [''], apiVersions: [v1], operations: [UPDATE], resources: [pods] }
      - { apiGroups: [apps], apiVersions: [v1], operations: [UPDATE], resources: [deployments] }
  matchConditions:
    # In any namespace, since an overlay that moves the account would not rewrite this.
    - name: operator
      expression: request.userInfo.username.matches('^system:serviceaccount:[^:]+:keybound-operator$')
  variables:
    - { name: isPod, expression: "request.resource.resource == 'pods'" }
    - { name: pod, expression: 'variables.isPod ? dyn(object) : dyn(object).spec.template' }
    - { name: oldPod, expression: 'variables.isPod ? dyn(oldObject) : dyn(oldObject).spec.template' }
    # Each row is a mapping, its earlier self, and the keys that may differ. The API server sets the first two of those.
    - name: parts
      expression: |-
        [[dyn(variables.pod.metadata), dyn(variables.oldPod.metadata), dyn(['managedFields', 'generation', 'annotations'])],
         [dyn(variables.pod.spec), dyn(variables.oldPod.spec), dyn([])]] +
        (variables.isPod ? [] :
        [[dyn(object.metadata), dyn(oldObject.metadata), dyn(['managedFields', 'generation'])],
         [dyn(object.spec), dyn(oldObject.spec), dyn(['template'])]])
    - { name: annotations, expression: 'variables.pod.metadata.?annotations.orValue({})' }
    - { name: oldAnnotations, expression: 'variables.oldPod.metadata.?annotations.orValue({})' }
  validations:
    - expression: |-
        variables.parts.all(p, [p[0], p[1]].all(side, side.all(key, key in p[2] || p[0][?key] == p[1][?key]))) &&
        [variables.annotations, variables.oldAnnotations].all(side, side.all(key,
          (variables.isPod ? key == 'keybound.dev/refreshed-at' : key.startsWith('keybound.dev/secret-')) ||
          variables.annotations[?key] == variables.oldAnnotations[?key]))
      reason: Forbidden
      message: Keybound's operator may change only its own annotation of a pod or a Deployment
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
{{ include "keybound.clusterMetadata" "keybound-operator" }}
spec: { policyName: keybound-operator, validationActions: [Deny] }
