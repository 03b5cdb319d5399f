#!/usr/bin/env bash
# Builds a release into dist/, or into $DIST: static binaries, and for Linux a
# .deb and an .rpm of each. Other systems get only yakgate, as the command line.
#
# Usage: [VERSION=v1.2.3] [FORMATS=deb] package.sh [OS/ARCH]...
set -euo pipefail
dist=${DIST:+$(mkdir -p "$DIST" && cd "$DIST" && pwd)}
cd "$(dirname "$0")/.."
dist=${dist:-$PWD/dist}

fail() {
	echo "package: $*" >&2
	exit 2
}

(($#)) || set -- linux/amd64 linux/arm64 darwin/amd64 darwin/arm64 windows/amd64
for target; do
	[[ $target =~ ^(linux|darwin|windows)/(amd64|arm64)$ ]] ||
		fail "\"$target\" is not a target; name linux, darwin or windows, a slash, and amd64 or arm64"
done

# A commit that has no tag sorts by its time, and before any release.
untagged() { TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=v0.0.0-%cd.g%h; }
VERSION=${VERSION:-$(git describe --tags --exact-match --match 'v[0-9]*' 2>/dev/null || untagged || true)}
[[ $VERSION =~ ^v?[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.]+)?$ ]] ||
	fail "\"$VERSION\" is not a version; set VERSION to one such as v1.2.3 or v1.2.3-rc.1"
export VERSION

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$dist" "$work/out"
host=$(go env GOHOSTOS)/$(go env GOHOSTARCH)

# build TARGET PROGRAM leaves the binary in $work/TARGET/PROGRAM.
build() {
	[[ -e $work/$1/$2 ]] || CGO_ENABLED=0 GOOS=${1%/*} GOARCH=${1#*/} go build -trimpath -o "$work/$1/$2" \
		-ldflags "-s -w -X github.com/yakgate/yakgate/internal/base/version.stamp=$VERSION" "./cmd/$2"
}

# pack TARGET PROGRAM makes its .deb and .rpm.
pack() {
	local stage=$work/stage/$1/$2 nfpm shell format
	nfpm=$(go -C tools/package tool -n nfpm)
	mkdir -p "$stage"
	build "$1" yak-agent # the gateway's package has it too
	cp "$work/$1"/* "deploy/systemd/$2.service" deploy/package/* deploy/alerts.yml LICENSE "$stage"
	sed "s/@NAME@/$2/" deploy/package/installed.sh >"$stage/installed.sh"
	sed "s/@NAME@/$2/" deploy/package/removing.sh >"$stage/removing.sh"
	build "$host" "$2"
	for shell in bash fish zsh; do "$work/$host/$2" completion $shell >"$stage/completion.$shell"; done
	for format in ${FORMATS:-deb rpm}; do
		(cd "$stage" && GOARCH=${1#*/} "$nfpm" package --config "$2.nfpm.yaml" --packager "$format" --target "$work/out" >/dev/null)
	done
}

for target; do
	programs=(yakgate) suffix=
	[[ $target != linux/* ]] || programs+=(yak-agent)
	[[ $target != windows/* ]] || suffix=.exe
	for program in "${programs[@]}"; do
		echo "package: $program $VERSION for $target" >&2
		build "$target" "$program"
		cp "$work/$target/$program" "$work/out/${program}_${VERSION#v}_${target/\//_}$suffix"
		[[ $target != linux/* ]] || pack "$target" "$program"
	done
done

(cd "$work/out" && if command -v sha256sum >/dev/null; then sha256sum -- *; else shasum -a 256 -- *; fi) >"$work/SHA256SUMS"
mv "$work"/out/* "$work/SHA256SUMS" "$dist"
