# A workload with the agent as a native sidecar (Kubernetes 1.29 or later). Apply ../example first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - with-agent.yaml

images:
  # The same image as in ../kustomization.yaml.
  - name: keybound
    newName: keybound
    newTag: 0.2.0
