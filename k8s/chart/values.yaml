# docs/helm-values.md explains each value. A key that is not listed here is refused.

# Required. Every ID begins with spiffe://<trust domain>/. It cannot be changed after the first start.
trustDomain: ''

image:
  # Build the Dockerfile, and name the image as your nodes can pull it.
  repository: keybound
  # The default is the chart's appVersion.
  tag: ''
  # As sha256:..., in place of the tag.
  digest: ''
  pullPolicy: ''
  # Names of Secrets in keybound-system.
  pullSecrets: []

issuer:
  # More than one needs postgres.secretName.
  replicas: 1
  # Certificates of 2h and tokens of 80m, with which workloads outlast an issuer that is away for 30 minutes.
  longLifetimes: true
  # Any other setting of the issuer, by its variable, such as KEYBOUND_SVID_TTL: 30m.
  settings: {}
  # A Secret whose keys are such variables, for those that hold a password.
  settingsSecretName: ''
  # For files that the settings name.
  volumes: []
  volumeMounts: []
  resources:
    requests: { cpu: 100m, memory: 256Mi }
    limits: { memory: 1Gi }
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # The default spreads replicas over nodes and zones.
  topologySpreadConstraints: []
  priorityClassName: ''
  podLabels: {}
  podAnnotations: {}

operator:
  # One leads, and the others wait to take over.
  replicas: 2
  # Any other setting of the operator, such as KEYBOUND_LOG_LEVEL: debug.
  settings: {}
  resources:
    requests: { cpu: 50m, memory: 192Mi }
    limits: { memory: 1Gi }
  nodeSelector: {}
  tolerations: []
  affinity: {}
  # The default spreads replicas over nodes.
  topologySpreadConstraints: []
  priorityClassName: ''
  podLabels: {}
  podAnnotations: {}

# The issuer's volume, unless it uses PostgreSQL. Neither value can be changed by an upgrade.
sqlite:
  size: 2Gi
  storageClassName: ''

postgres:
  # A Secret with the key "url". Naming one switches from SQLite to PostgreSQL.
  secretName: ''
  # The port of that URL, for the NetworkPolicy.
  port: 5432

backup:
  # A CronJob that backs the store up to the claim keybound-backups.
  enabled: false
  schedule: '0 * * * *'
  # How many backups to keep.
  keep: 48
  size: 5Gi
  storageClassName: ''
  # A claim of yours, in place of keybound-backups.
  existingClaim: ''

ca:
  # A Secret with tls.crt and tls.key: your own root or intermediate, in place of a generated root.
  secretName: ''
  # The key of that Secret with the rest of the chain, such as ca.crt, if tls.crt stops short of the root.
  chainKey: ''

# The listener for OAuth and the bundle. Inside the cluster it is always at keybound-issuer.keybound-system.svc:8443.
https:
  # The "iss" of tokens, and where clients reach the listener. The default is that address.
  url: ''
  # Further names and addresses for the issuer's certificate.
  serverNames: []
  # A Secret with a web certificate, to serve in place of the issuer's SVID.
  tlsSecretName: ''
  service:
    # ClusterIP, NodePort or LoadBalancer makes the Service keybound-https, which leaves gRPC out.
    type: ''
    port: 8443
    nodePort: 0
    annotations: {}
    loadBalancerSourceRanges: []
    externalTrafficPolicy: ''

login:
  # The OpenID provider at which users sign in. Naming one switches login on.
  issuer: ''
  clientId: ''
  # Where browsers reach the Service keybound-login.
  url: ''
  # A Secret with the key "client-secret".
  secretName: keybound-login
  # A Secret with a certificate that browsers trust, for the host of the URL.
  tlsSecretName: keybound-login-tls
  service:
    type: ClusterIP
    port: 8444
    nodePort: 0
    annotations: {}
    loadBalancerSourceRanges: []
    externalTrafficPolicy: ''

monitoring:
  # These two need the Prometheus operator. The labels are those by which your Prometheus selects them.
  podMonitor: { enabled: false, labels: {} }
  prometheusRule: { enabled: false, labels: {} }
  # A ConfigMap for Grafana's sidecar.
  dashboard: { enabled: false, labels: { grafana_dashboard: '1' } }

networkPolicy:
  enabled: true
  # TCP ports besides 443, 6443, 8443 and those of PostgreSQL and the login provider.
  extraEgressPorts: []

# true leaves the volume's group to OpenShift. auto does so if the cluster serves security.openshift.io/v1.
openshift: auto
