# Leaves the volumes' group to OpenShift, which refuses one outside the namespace's range. List this folder last under
# "components" in ../kustomization.yaml or ../ha/kustomization.yaml.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: { kind: StatefulSet|Deployment, name: keybound-.* }
    patch: |
      kind: Any
      metadata: { name: any }
      spec: { template: { spec: { securityContext: { fsGroup: null } } } }
  - target: { kind: CronJob, name: keybound-.* }
    patch: |
      kind: Any
      metadata: { name: any }
      spec: { jobTemplate: { spec: { template: { spec: { securityContext: { fsGroup: null } } } } } }
