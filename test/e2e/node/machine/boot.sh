# boot.sh ipv4|ipv6: starts a cluster of one node inside the fence, and prints "ready" once it can run pods.
# /shared then has api.sock, which leads to the API server, and the ca.crt and token with which to use it.
set -euo pipefail
VOLUMES=24

if [ "$1" = ipv6 ]; then
  address=fd00:10::1 pods=fd00:10:244::/64 services=fd00:10:96::/112 api=fd00:10:96::1 anywhere=::/0 any=::
else
  address=10.10.0.1 pods=10.244.0.0/24 services=10.96.0.0/16 api=10.96.0.1 anywhere=0.0.0.0/0 any=0.0.0.0
fi

start() { "$@" </dev/null >"/shared/${1##*/}.log" 2>&1 & }

wait_until() {
  for _ in {1..600}; do
    "$@" &>/shared/wait.log && return
    sleep 0.3
  done
  echo "The node did not start: $* keeps failing." >&2
  tail -n 15 /shared/*.log >&2
  exit 1
}

# The address is on a bridge without ports, and there is no default route.
make_network() {
  ip link set lo up
  echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
  ip link add node type bridge
  ip link set node up
  ip address add $address dev node
  ip route add $services dev node
  printf '127.0.0.1 localhost\n%s node\n' $address >/etc/hosts
  : >/etc/resolv.conf
  mkdir -p /etc/cni/net.d
  cat >/etc/cni/net.d/pods.conflist <<END
{ "cniVersion": "0.4.0", "name": "pods", "plugins": [
  { "type": "ptp", "ipam": { "type": "host-local", "subnet": "$pods", "routes": [{ "dst": "$anywhere" }] } }
] }
END
}

# account FILE USER GROUP
account() {
  local token
  token=$(openssl rand -hex 16)
  echo "$token,$2,$2,$3" >>tokens.csv
  cat >"$1" <<END
{ "apiVersion": "v1", "kind": "Config", "current-context": "node",
  "clusters": [{ "name": "node", "cluster": { "server": "https://127.0.0.1:6443", "certificate-authority": "/shared/ca.crt" } }],
  "users": [{ "name": "node", "user": { "token": "$token" } }],
  "contexts": [{ "name": "node", "context": { "cluster": "node", "user": "node" } }] }
END
}

start_control_plane() {
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=kubernetes -keyout api.key \
    -out /shared/ca.crt -addext "subjectAltName=IP:127.0.0.1,IP:$api,DNS:kubernetes.default.svc" 2>/dev/null
  openssl ecparam -name prime256v1 -genkey -noout -out accounts.key
  account admin.conf admin system:masters
  cut -d, -f1 tokens.csv >/shared/token
  account kubelet.conf system:node:node system:nodes
  start etcd --data-dir=/var/lib/etcd --unsafe-no-fsync --log-level=error
  start kube-apiserver --etcd-servers=http://127.0.0.1:2379 --bind-address=$any --advertise-address=$address \
    --service-cluster-ip-range=$services --tls-cert-file=/shared/ca.crt --tls-private-key-file=api.key \
    --token-auth-file=tokens.csv --authorization-mode=Node,RBAC --enable-admission-plugins=NodeRestriction \
    --service-account-issuer=https://kubernetes.default.svc --service-account-key-file=accounts.key \
    --service-account-signing-key-file=accounts.key --kubelet-preferred-address-types=InternalIP
  start socat UNIX-LISTEN:/shared/api.sock,fork,backlog=128 TCP:127.0.0.1:6443
}

import_images() {
  wait_until ctr version
  for image in /opt/images/*; do ctr --namespace k8s.io images import "$image" >/dev/null; done
}

start_node() {
  local flags=(--kubeconfig=admin.conf --leader-elect=false --secure-port=0)
  # A busy machine must not cost the node its pods.
  start kube-controller-manager "${flags[@]}" --root-ca-file=/shared/ca.crt --node-monitor-grace-period=1h
  start kube-scheduler "${flags[@]}"
  start kubelet --kubeconfig=kubelet.conf --config=/opt/node/kubelet.yaml --node-ip=$address --cluster-dns=$address
  # With zeroes it leaves the host-wide settings of connection tracking alone.
  start kube-proxy --kubeconfig=admin.conf --proxy-mode=iptables --cluster-cidr=$pods --conntrack-max-per-core=0 \
    --conntrack-tcp-timeout-established=0 --conntrack-tcp-timeout-close-wait=0 --oom-score-adj=0
}

# Knows the cluster's Services, and has no upstream server.
serve_dns() {
  local -A hosts
  local server name ip
  touch /run/hosts
  dnsmasq --keep-in-foreground --no-resolv --no-hosts --addn-hosts=/run/hosts --address=/#/ --listen-address=$address \
    --bind-interfaces --user=root &
  server=$!
  while read -r name ip; do
    [ "$ip" != None ] || continue
    hosts[$name]="$ip $name.svc.cluster.local"
    printf '%s\n' "${hosts[@]}" >/run/hosts
    kill -HUP $server
  done < <(while true; do
    kubectl get services --all-namespaces --watch \
      --output 'jsonpath={.metadata.name}.{.metadata.namespace} {.spec.clusterIP}{"\n"}' || sleep 1
  done)
}

# Unlike a hostPath volume, a local one is given to the pod's fsGroup.
volumes() {
  cat <<END
{ "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "provisioner": "kubernetes.io/no-provisioner",
  "metadata": { "name": "local", "annotations": { "storageclass.kubernetes.io/is-default-class": "true" } },
  "volumeBindingMode": "WaitForFirstConsumer" }
END
  for index in $(seq $VOLUMES); do
    mkdir -p "/var/lib/volumes/$index"
    cat <<END
{ "apiVersion": "v1", "kind": "PersistentVolume", "metadata": { "name": "local-$index" },
  "spec": { "storageClassName": "local", "accessModes": ["ReadWriteOnce"], "capacity": { "storage": "20Gi" },
    "local": { "path": "/var/lib/volumes/$index" }, "nodeAffinity": { "required": { "nodeSelectorTerms": [
      { "matchFields": [{ "key": "metadata.name", "operator": "In", "values": ["node"] }] } ] } } } }
END
  done
}

mkdir -p /etc/kubernetes
cd /etc/kubernetes
export KUBECONFIG=$PWD/admin.conf
make_network
start containerd --config /opt/node/containerd.toml
start_control_plane
import_images
wait_until kubectl get --raw /readyz
start_node
start serve_dns
volumes | kubectl create --filename - >/dev/null
wait_until kubectl wait --for=condition=Ready --timeout=0 node/node
wait_until kubectl get serviceaccount/default
echo ready
cat >/dev/null
