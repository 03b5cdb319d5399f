#!/usr/bin/env bash
# Validates an OpenAPI file, generates TypeScript types from it, and compiles the client in
# test/backend/testdata/typescript against them, into FOLDER. With --lint it also runs ESLint,
# and checks the types and the style of the console's scripts.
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
if $lint; then cp "$(dirname "$0")"/../gateway/internal/console/ui/assets/*.js "$2"; fi
ln -sfn "$npm/node_modules" "$2/node_modules"
cd "$2"

run validate-api openapi.json
run openapi-typescript openapi.json --output api.d.ts
run tsc
if $lint; then
	run eslint --max-warnings 0 .
	console=(controls.js forms.js live.js)
	run tsc --noEmit --allowJs --checkJs --strict --skipLibCheck --typeRoots none --target ES2022 --module NodeNext "${console[@]}"
	# tsc has found any undefined name, and knows the browser's globals.
	echo 'import js from "@eslint/js"; export default [js.configs.recommended, { rules: { "no-undef": "off" } }];' >console.config.js
	run eslint --max-warnings 0 --config console.config.js "${console[@]}"
fi
