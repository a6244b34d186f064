# An overlay supplies the image and the ConfigMap keybound-issuer-settings, as ../kustomization.yaml does.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
labels:
  - pairs: { app.kubernetes.io/part-of: keybound }
resources:
  - namespace.yaml
  - keep.yaml
  - crds.yaml
  - user-roles.yaml
  - issuer-rbac.yaml
  - issuer.yaml
  - maintenance.yaml
  - operator-rbac.yaml
  - operator-policy.yaml
  - operator.yaml
  - network-policies.yaml
patches:
  # See keep.yaml.
  - target: { kind: CustomResourceDefinition }
    patch: |
      kind: Any
      metadata: { name: any, labels: { keybound.dev/keep: 'true' } }
