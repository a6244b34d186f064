#!/usr/bin/env bash
# image.sh current|released: builds that Dockerfile unless it is cached, and prints the path of the image's archive.
set -euo pipefail
cd "$(dirname "$0")"
source ../../../cache.sh
source buildah.sh

store=$(./roots.sh)/store
case ${1-} in
current) context=$(cd ../../../.. && pwd) ;;
released) context=$(../../skew/build.sh) ;;
*) echo 'usage: image.sh current|released' >&2 && exit 2 ;;
esac

# The hash of each file that .dockerignore lets through.
inputs() {
  cd "$context"
  sed -n 's/^!//p' .dockerignore | xargs -I{} find {} \( -name dist -o -name generated -o -name node_modules \) -prune \
    -o -type f -print | sort | xargs sha256sum Dockerfile .dockerignore
}

open_cache "$1-image" </dev/null
archive=$folder/$( (echo "$store" && inputs) | sha256sum | cut -c1-16).tar
if [ ! -e "$archive" ]; then
  name=keybound:$(node --print "require('$context/package.json').version")
  echo "Building the image $name into $folder." >&2
  rm -f "$folder"/*.tar
  # The build uses this machine's trusted CAs, npm's settings and downloads, and what has been compiled before.
  compiled=${XDG_CACHE_HOME:-$HOME/.cache}/ccache
  mkdir -p "$compiled"
  mounts=(--volume "${NODE_EXTRA_CA_CERTS:-/etc/ssl/certs/ca-certificates.crt}:/etc/ssl/certs/ca-certificates.crt:ro")
  mounts+=(--volume "$(npm config get cache):/root/.npm" --volume "$compiled:/root/.cache/ccache")
  [ ! -e ~/.npmrc ] || mounts+=(--volume ~/.npmrc:/root/.npmrc:ro)
  build_image "$name" "${mounts[@]}" "$context"
  save_image "$name" "$archive"
  in_store rmi "docker.io/library/$name" >/dev/null
fi
echo "$archive"
