# How soon a pod sees a changed Secret or bundle is what the tests are about, so every such period is the default.
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
clusterDomain: cluster.local
resolvConf: ''
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
# The disk is this machine's, and an image that is collected cannot be pulled again.
imageGCHighThresholdPercent: 100
evictionHard: { memory.available: 100Mi }
# Only the node's own network reaches the kubelet.
authentication:
  anonymous: { enabled: true }
  webhook: { enabled: false }
authorization: { mode: AlwaysAllow }
