# What differs between installations. Edit it, then run: kubectl apply -k k8s/
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - base
# For scheduled backups, add: components: [backup]

configMapGenerator:
  - name: keybound-issuer-settings
    namespace: keybound-system
    literals:
      # Every ID begins with spiffe://<trust domain>/. It cannot be changed after the first start.
      - KEYBOUND_TRUST_DOMAIN=example.org
      # Other settings of the issuer go here too, such as KEYBOUND_SVID_TTL=30m.

images:
  # Build the Dockerfile, and name the image as your nodes can pull it.
  - name: keybound
    newName: keybound
    newTag: 0.2.0
