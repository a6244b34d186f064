#!/usr/bin/env bash
# Builds from Debian's packages, unless they are cached, the node's root and the images that a registry would supply.
# Prints the folder that holds root/, pause.tar, postgres.tar and Buildah's store.
set -euo pipefail
cd "$(dirname "$0")"
source ../../../cache.sh
source buildah.sh

require_root buildah mmdebstrap
node=$(../../../node/install.sh)/package
open_cache node-roots < <(cat roots.sh stand-ins.Dockerfile && "$node/bin/node" --version)

if [ ! -e "$folder/built" ]; then
  echo "Building the test node's root and base images into $folder." >&2
  store=$folder/store
  context=$folder/context
  rm -rf "$context" "$folder"/{root,store,*.tar}
  mkdir -p "$context"/{npm,node/bin}
  mmdebstrap --quiet --variant=minbase --dpkgopt='path-exclude=/usr/share/'{doc,man,locale}'/*' \
    --dpkgopt=force-unsafe-io --aptopt='Acquire::Languages "none"' --aptopt='Dir::Cache::pkgcache ""' \
    --aptopt='APT::Install-Recommends "false"' bookworm "$context/debian.tar" >&2
  cp -a "$node/include" "$context/node"
  cp -a "$node/bin/node" "$context/node/bin"
  (cd "$context" && tar -xzf "$(npm pack --silent npm@11.6.2)" -C npm --strip-components=1)

  for stage in slim=node:24-bookworm-slim full=node:24-bookworm postgres=postgres:15; do
    build_image "${stage#*=}" --file stand-ins.Dockerfile --target "${stage%=*}" "$context"
  done
  build_image root --file stand-ins.Dockerfile --target root --output "$folder/root" "$context"
  cp "$folder/root/usr/bin/catatonit" "$context"
  build_image pause:test --file stand-ins.Dockerfile --target pause "$context"
  save_image postgres:15 "$folder/postgres.tar"
  save_image pause:test "$folder/pause.tar"
  in_store rmi docker.io/library/{postgres:15,root} >/dev/null
  rm -r "$context"
  touch "$folder/built"
fi
echo "$folder"
