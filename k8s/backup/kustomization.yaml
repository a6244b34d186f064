# Switches scheduled backups on. List this folder under "components" in ../kustomization.yaml.
# See docs/kubernetes-recovery.md.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - schedule.yaml
patches:
  - path: maintenance.yaml
