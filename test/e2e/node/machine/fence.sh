#!/usr/bin/env bash
# fence.sh STATE ROOT BINARIES ipv4|ipv6 IMAGE...: runs a Kubernetes node that cannot change this machine.
#
# A kubelet sets sysctls, makes cgroups and mounts, and rewrites the firewall. Here it has namespaces of its own, one new
# cgroup in each hierarchy, and no network link to the outside. The node ends when standard input closes, or after its
# time limit. This script then removes the cgroups, and fails if anything is left or changed.
set -euo pipefail
state=$1

if [ "$(id -u)" != 0 ] || [ ! -d /sys/fs/cgroup/memory ]; then
  echo 'The test node needs root and cgroup v1. KEYBOUND_TEST_KUBECONFIG runs these tests on a cluster of yours.' >&2
  exit 1
fi

host_settings() {
  grep -r . /proc/sys/vm/{overcommit_memory,panic_on_oom} /proc/sys/kernel/{panic,panic_on_oops,hostname,keys} \
    /proc/sys/net/ipv4/ip_forward
  grep -s . /proc/sys/net/netfilter/nf_conntrack_max /sys/module/nf_conntrack/parameters/hashsize || true
}

cgroups=()
make_cgroups() {
  local controllers path parent
  while IFS=: read -r _ controllers path; do
    controllers=${controllers#name=}
    parent=/sys/fs/cgroup/${controllers:-unified}${path%/}
    mkdir "$parent/keybound-node-$$"
    cgroups+=("$parent/keybound-node-$$")
    if [ "$controllers" = cpuset ]; then
      for file in cpuset.cpus cpuset.mems; do cat "$parent/$file" >"$parent/keybound-node-$$/$file"; done
    fi
  done </proc/self/cgroup
}

# A cgroup cannot be removed while it has a process, so this also shows that none is left.
remove_cgroups() {
  local cgroup
  for cgroup in "${cgroups[@]}"; do
    for _ in {1..100}; do
      find "$cgroup" -depth -type d -delete 2>/dev/null && continue 2
      sleep 0.1
    done
    echo "The test node left the cgroup $cgroup behind." >&2
    left=1
  done
}

finish() {
  local status=$? left=0
  remove_cgroups
  if grep -F "$state" /proc/self/mountinfo >&2 || ! diff <(echo "$settings") <(host_settings) >&2; then
    echo 'The test node left a mount behind, or changed a setting of this machine.' >&2
    exit 1
  fi
  rm -rf --one-file-system "$state"
  exit $((status || left))
}

settings=$(host_settings)
trap finish EXIT
make_cgroups
(
  for cgroup in "${cgroups[@]}"; do echo "$BASHPID" >"$cgroup/cgroup.procs"; done
  exec unshare --mount --pid --net --uts --ipc --cgroup --fork --kill-child --propagation private \
    bash "$(dirname "$0")/enter.sh" "$@"
)
