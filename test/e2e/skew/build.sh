#!/usr/bin/env bash
# Builds release 0.1.0 from this repository's history, with the dependencies of its own lock file, unless it is cached.
# Prints the folder of that checkout.
set -euo pipefail
cd "$(dirname "$0")"
source ../../cache.sh

commit=26c0bd8b110df1e4b8bcc26a90217bae2ca2f8e3
checkout=$(cd ../../.. && pwd)
sqlite=node_modules/better-sqlite3
addon=$sqlite/build/Release/better_sqlite3.node

open_cache release < <(cat build.sh && node --print process.versions.modules)
release=$folder/checkout

if [ ! -e "$folder/built" ]; then
  if ! git cat-file -e "$commit^{commit}"; then
    echo "The released commit $commit is not in this checkout's history." >&2
    echo 'In a shallow clone, run "git fetch --unshallow" first. A copy of the files without .git cannot build it.' >&2
    exit 1
  fi
  echo "Building release 0.1.0 into $release." >&2
  rm -rf "$release"
  mkdir "$release"
  git -C "$checkout" archive "$commit" | tar -x -C "$release"
  cd "$release"
  npm ci --include=dev --ignore-scripts --prefer-offline --no-audit --no-fund --loglevel=error >&2
  # SQLite takes minutes to compile, so the checkout's addon serves for as long as it is the same version and loads.
  if cmp -s "$checkout/$sqlite/package.json" "$sqlite/package.json" && [ -e "$checkout/$addon" ]; then
    install -D "$checkout/$addon" "$addon"
  fi
  node --eval "new (require('better-sqlite3'))(':memory:')" 2>/dev/null || npm rebuild better-sqlite3 >&2
  PATH=$release/node_modules/.bin:$PATH
  buf generate >&2
  buf generate --template examples/buf.gen.yaml >&2
  # Its types were checked when it was released.
  tsc --build --noCheck apps/cli libs/testing examples >&2
  touch "$folder/built"
fi
echo "$release"
