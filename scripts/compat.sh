#!/usr/bin/env bash
# Checks that the .proto files are compatible with the last release. With --release
# VERSION it then updates all baselines, and saves that version's stored-data fixture.
set -euo pipefail
cd "$(dirname "$0")/.."

image=test/compat/testdata/api/proto.binpb
buf=$(go -C tools/proto tool -n buf)
go -C tools/proto run ./imports ../../.cache/proto-imports

if [[ ${1:-} != --release ]]; then
	exec "$buf" breaking proto --against "$image"
fi

version=${2:-}
if [[ ! $version =~ ^v[0-9]+\.[0-9]+\.[0-9]+$ ]]; then
	echo "compat: \"$version\" is not a release; set VERSION to one such as v1.2.3" >&2
	exit 2
fi
if [[ -e test/compat/testdata/stored/$version.zip ]]; then
	echo "compat: $version has its data already, which is never made again; name the next version" >&2
	exit 1
fi
[[ ! -e $image ]] || "$buf" breaking proto --against "$image"
mkdir -p "${image%/*}"
go test ./cmd/yakgate ./test/compat -run '^TestPromised' -release
"$buf" build proto --exclude-source-info --output "$image"
go test ./test/compat -run '^TestMakeStoredData$' -store-as "$version"
"$buf" breaking proto --against "$image"
go test ./test/compat
