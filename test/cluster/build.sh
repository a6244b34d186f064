#!/usr/bin/env bash
# Builds etcd, the parts of Kubernetes, and Helm unless they are cached, and prints the folder that holds them.
set -euo pipefail
cd "$(dirname "$0")"
source ../cache.sh

open_cache cluster < <(cat build.sh go.mod go.sum main.go kubectl/main.go)

if [ ! -x "$folder/cluster" ]; then
  require_go 'the test cluster'
  echo "Building the test cluster into $folder. The first build takes about 25 minutes of processor time." >&2
  version=$(go list -m -f '{{.Version}}' k8s.io/kubernetes)
  IFS=. read -r major minor _ <<<"${version#v}"
  stamp=k8s.io/component-base/version
  # Without inlining and debug data, and with fewer collections, it compiles sooner. No test depends on its speed.
  CGO_ENABLED=0 GOGC=400 go build -o "$folder/partial/" -gcflags 'all=-l -dwarf=false' \
    -ldflags "-s -w -X $stamp.gitVersion=$version -X $stamp.gitMajor=$major -X $stamp.gitMinor=$minor" . ./kubectl
  for name in etcd kube-{apiserver,controller-manager,scheduler,proxy} kubelet helm; do
    ln -sf cluster "$folder/$name"
  done
  mv "$folder"/partial/{kubectl,cluster} "$folder"
  rmdir "$folder/partial"
fi
echo "$folder"
