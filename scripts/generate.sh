#!/usr/bin/env bash
# Writes the generated files. With --check it changes none, and fails if any is
# out of date.
set -euo pipefail
cd "$(dirname "$0")/.."

buf=$(go -C tools/proto tool -n buf)
go -C tools/proto run ./imports ../../.cache/proto-imports

generate_into() {
	"$buf" generate --output "$1"
	mkdir -p "$1/docs"
	go run ./tools/limitspage . "$1/docs/limits.md"
	"$buf" build proto --as-file-descriptor-set --output - | go run ./tools/openapi "$1/docs/api.openapi.json"
}

if [[ ${1:-} != --check ]]; then
	"$buf" format --write proto
	"$buf" lint
	generate_into .
	exit
fi

"$buf" lint
fresh=$(mktemp -d)
trap 'rm -rf "$fresh"' EXIT
generate_into "$fresh"

status=0
"$buf" format --diff --exit-code proto || status=1
while read -r file; do
	if [[ ! -e $fresh/$file ]]; then
		echo "$file has no source any more: delete it" >&2
		status=1
	elif ! cmp -s "$fresh/$file" "$file"; then
		echo "$file is out of date" >&2
		status=1
	fi
done < <({ (cd "$fresh" && find . -type f) && find ./proto ./internal ./gateway -name '*.pb*.go'; } | sort -u)
((status == 0)) || echo "run: make generate" >&2
exit "$status"
