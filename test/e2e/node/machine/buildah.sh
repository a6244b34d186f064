# Sourced by the scripts that build images. They set `store` to the folder for Buildah's layers.

# require_root COMMAND...: stops unless this is root, with those commands.
require_root() {
  [ "$(id -u)" = 0 ] && hash "$@" && return
  echo "The test node needs root, and the Debian packages $*." >&2
  exit 1
}

# In a mount namespace of its own, so that a build that is killed leaves no mount behind.
in_store() {
  BUILDAH_ISOLATION=chroot unshare --mount --propagation private \
    buildah --root "$store" --runroot "$store/run" --storage-driver overlay "$@"
}

# build_image NAME ARGUMENT...: shows the build's output only if it fails.
build_image() {
  local output
  output=$(in_store bud --pull-never --format docker --tag "docker.io/library/$1" "${@:2}" 2>&1) && return
  echo "$output" >&2
  exit 1
}

# save_image NAME ARCHIVE
save_image() {
  rm -f "$2.partial"
  in_store push --quiet "docker.io/library/$1" "docker-archive:$2.partial:docker.io/library/$1"
  mv "$2.partial" "$2"
}
