#!/usr/bin/env bash
# Validates an OpenAPI file, generates TypeScript types from it, and compiles the client in
# test/backend/testdata/typescript against them, into FOLDER. With --lint it also runs ESLint.
#
# Usage: typescript.sh [--lint] OPENAPI_FILE FOLDER
set -euo pipefail

lint=false
if [[ ${1:-} == --lint ]]; then
	lint=true
	shift
fi
if (($# != 2)); then
	echo "usage: typescript.sh [--lint] OPENAPI_FILE FOLDER" >&2
	exit 2
fi
npm=${YAKGATE_TOOLS:-$HOME/.cache/yakgate}/npm
if [[ ! -d $npm/node_modules ]]; then
	echo "typescript: $npm has no packages; run scripts/components.sh linters" >&2
	exit 1
fi
run() { "$npm/node" "$npm/node_modules/.bin/$1" "${@:2}"; }

mkdir -p "$2"
cp "$1" "$2/openapi.json"
cp "$(dirname "$0")"/../test/backend/testdata/typescript/* "$npm/package.json" "$2"
ln -sfn "$npm/node_modules" "$2/node_modules"
cd "$2"

run validate-api openapi.json
run openapi-typescript openapi.json --output api.d.ts
run tsc
if $lint; then run eslint --max-warnings 0 .; fi
