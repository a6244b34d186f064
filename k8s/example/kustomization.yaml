# One service and three callers, which run the same program and get their identities in different ways.
# The IDs in these files are under the trust domain example.org.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - namespaces.yaml
  - invoices.yaml
  - with-token.yaml
  - with-secret.yaml
  # Leave this one out if "kubectl api-resources" does not list podcertificaterequests.
  - with-pod-certificate.yaml

images:
  # The same image as in ../kustomization.yaml.
  - name: keybound
    newName: keybound
    newTag: 0.2.0
