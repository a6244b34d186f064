#!/bin/sh
# install.sh installs this as `node`. The preload goes in NODE_OPTIONS, so that child processes get it too.
folder=${0%/*}
export NODE_OPTIONS="--require \"$folder/redirect-addon.cjs\" ${NODE_OPTIONS:-}"
# The tests start the same programs hundreds of times.
export NODE_COMPILE_CACHE="$folder/compiled"
exec "$folder/package/bin/node" "$@"
