#!/usr/bin/env bash
# Installs the real servers and tools that the tests run against, if they are
# missing: from Debian when run as root, else from conda-forge. It starts and
# enables no service; each test starts its own on loopback.
#
# Usage: components.sh [packages] [linters] [stores] [jaeger] [opamp] [pebble] [release] [host]    (the default is all)
set -euo pipefail
cd "$(dirname "$0")/.."

tools=${YAKGATE_TOOLS:-$HOME/.cache/yakgate}
PATH=$PATH:/usr/sbin:/sbin:$tools/bin:$tools/conda/bin

# Debian's package, conda-forge's (- where it has none), and the test that finds it.
components='
redis-server          redis-server  program redis-server
redis-sentinel        redis-server  program redis-sentinel
nginx-light           nginx         program nginx
apache2               -             program apache2 httpd
php-cli               php           program php
php-curl              php           php_extension curl
php-fpm               php           program php-fpm php-fpm8.2 php-fpm8.3 php-fpm8.4 php-fpm8.5
php-sqlite3           php           php_extension pdo_sqlite
php-mysql             php           php_extension pdo_mysql
php-laravel-framework -             php_library Illuminate/autoload.php
pebble                -             program pebble-challtestsrv
knot                  -             program knotd
podman                podman        program podman
runc                  runc          program runc
busybox-static        -             static_program busybox
tinyproxy             -             program tinyproxy
haproxy               -             program haproxy
mariadb-server        -             program mariadbd
postgresql            postgresql    postgresql
prometheus            prometheus    program promtool
chromium              -             program chromium
curl                  curl          program curl
git                   git           program git
openssl               openssl       program openssl
dpkg                  -             program dpkg
mmdebstrap            -             program mmdebstrap
systemd-container     -             program systemd-nspawn
python3-grpcio        grpcio        python_module grpc
python3-protobuf      protobuf      python_module google.protobuf
python3-cryptography  cryptography  python_module cryptography
'

program() {
	local name
	for name; do type -P "$name" && return; done
	return 1
}
postgresql() { program initdb || compgen -G '/usr/lib/postgresql/*/bin/initdb'; }
static_program() { program "$1" && ! ldd "$(program "$1")"; }
php_extension() { php -r "exit(extension_loaded('$1') ? 0 : 1);"; }
php_library() { php -r "exit(stream_resolve_include_path('$1') ? 0 : 1);"; }
python_module() { /usr/bin/python3 -c "import $1" || "$tools/conda/bin/python3" -c "import $1"; }

fail() {
	echo "components: $*" >&2
	exit 1
}

# find_missing sets debian and conda to the names of what is not installed.
find_missing() {
	debian=() conda=()
	local row
	while read -ra row; do
		if ((${#row[@]})) && ! "${row[@]:2}" </dev/null &>/dev/null; then
			debian+=("${row[0]}")
			[[ ${row[1]} == - ]] || conda+=("${row[1]}")
		fi
	done <<<"$components"
}

# Debian starts a service as it installs it, and enables it for the next boot,
# unless these two files forbid it. Both exist only while apt runs.
from_debian() (
	policy=/usr/sbin/policy-rc.d preset=/run/systemd/system-preset/00-yakgate-tests.preset
	trap 'rm -f "$preset" "$policy"; [[ ! -e $policy.yakgate ]] || mv "$policy.yakgate" "$policy"' EXIT
	[[ ! -e $policy || -e $policy.yakgate ]] || mv "$policy" "$policy.yakgate"
	printf '#!/bin/sh\nexit 101\n' >"$policy"
	chmod +x "$policy"
	mkdir -p "${preset%/*}"
	echo 'disable *' >"$preset"
	export DEBIAN_FRONTEND=noninteractive
	apt-get update -qq
	apt-get -o DPkg::Lock::Timeout=300 install -qq --no-install-recommends "$@"
)

from_conda() {
	local prefix=$1 verb=create
	shift
	[[ ! -d $prefix/conda-meta ]] || verb=install
	micromamba "$verb" --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$@"
}

packages() {
	find_missing
	((${#debian[@]})) || return 0
	if ((EUID == 0)) && program apt-get >/dev/null; then
		echo "components: installing ${debian[*]}"
		from_debian "${debian[@]}"
	elif ((${#conda[@]})) && program micromamba >/dev/null; then
		echo "components: installing ${conda[*]} into $tools/conda"
		from_conda "$tools/conda" "${conda[@]}"
	fi
	find_missing
	((${#debian[@]} == 0)) || fail "the tests need these Debian packages, or equivalent programs on PATH: ${debian[*]}
Install them with \`sudo scripts/components.sh packages\`, or run \`go test -short ./...\`, which needs none."
}

# node_folder prints the folder of a Node that is new enough for the packages in tools/npm, and that has npm.
node_folder() {
	local node
	for node in "$(program node)" "$tools/nodejs/bin/node"; do
		if [[ -x ${node%/*}/npm ]] && "$node" -e 'process.exit(parseInt(process.versions.node) >= 20 ? 0 : 1)'; then
			echo "${node%/*}"
			return
		fi
	done
	return 1
}

# npm_packages installs the packages of tools/npm into $tools/npm, unless they are unchanged since the last time.
# It links the Node that runs them as $tools/npm/node.
npm_packages() (
	if ! node_folder &>/dev/null; then
		program micromamba >/dev/null || fail "the checks need Node 20 or later, with npm; install that, or micromamba"
		echo "components: installing nodejs into $tools/nodejs"
		from_conda "$tools/nodejs" 'nodejs=22'
	fi
	node=$(node_folder) folder=$tools/npm version=$(cksum <tools/npm/package-lock.json)
	mkdir -p "$folder"
	ln -sfn "$node/node" "$folder/node"
	[[ ! -d $folder/node_modules || $(cat "$folder/version" 2>/dev/null) != "$version" ]] || return 0
	echo "components: installing the packages of tools/npm into $folder"
	rm -f "$folder/version"
	cp tools/npm/{package.json,package-lock.json,.npmrc} "$folder"
	(cd "$folder" && PATH=$node:$PATH npm ci --include=dev --no-audit --no-fund --loglevel=error)
	echo "$version" >"$folder/version"
)

# linters installs what `make lint` needs besides Go. The test of the generated client uses the npm packages too.
linters() {
	components='
php-codesniffer  -           program phpcs
shellcheck       shellcheck  program shellcheck
' packages
	npm_packages
}

# store FOLDER PROGRAM PACKAGE installs a server beside the system's Redis or MariaDB.
store() {
	[[ ! -x $tools/$1/bin/$2 ]] || return 0
	program micromamba >/dev/null ||
		fail "the tests need conda-forge's $3 as $tools/$1/bin/$2; install micromamba, or put the program there"
	echo "components: installing $3 into $tools/$1"
	from_conda "$tools/$1" "$3"
}

stores() {
	store redis8 redis-server 'redis-server>=8,<9'
	store valkey valkey-server valkey-server
	store mysql mysqld 'mysql-server>=9,<10'
}

# build_tool NAME MODULE COST ARGUMENT... builds a program from a module in tools/,
# unless the module is unchanged since the last build.
build_tool() {
	local name=$1 module=tools/$2 cost=$3 version
	shift 3
	version=$(find "$module" -type f \( -name '*.mod' -o -name '*.go' \) | LC_ALL=C sort | xargs cat | cksum)
	[[ ! -x $tools/bin/$name || $(cat "$tools/$name.version" 2>/dev/null) != "$version" ]] || return 0
	echo "components: building $name into $tools/bin, which takes $cost, once"
	mkdir -p "$tools/bin"
	go -C "$module" build -buildvcs=false -o "$tools/bin/$name.new" "$@"
	mv "$tools/bin/$name.new" "$tools/bin/$name"
	echo "$version" >"$tools/$name.version"
}

jaeger() { build_tool jaeger jaeger 'about ten CPU-minutes' github.com/jaegertracing/jaeger/cmd/jaeger; }

opamp() {
	build_tool opampclient opampclient seconds .
	build_tool opampclient-old opampclient seconds -modfile old.mod -tags old .
	build_tool otelcol otel 'about two CPU-minutes' ./otelcol
	build_tool opampsupervisor otel 'about two CPU-minutes' github.com/open-telemetry/opentelemetry-collector-contrib/cmd/opampsupervisor
}

# pebble builds a Pebble that has renewal information. The tests also use Debian's, as a CA that has none.
pebble() { build_tool pebble-current pebble seconds github.com/letsencrypt/pebble/v2/cmd/pebble; }

# release builds the programs and the packages of v0.1.0 from this repository's history. test/upgrade names the same commit.
release() (
	commit=e11a03e8e60d2c17a65ef6fb767bc2f20a2221d0 folder=$tools/v0.1.0
	[[ ! -x $folder/yakgate || ! -x $folder/yak-agent || ! -e $folder/packages/SHA256SUMS ]] || return 0
	# Git exits with 1 if the commit is missing. Any other failure is reported by git archive.
	status=1
	[[ ! -e .git ]] || { git rev-parse --quiet --verify "$commit^{commit}" >/dev/null && status=0 || status=$?; }
	if ((status == 1)); then
		echo "components: this checkout lacks commit ${commit:0:7}, so v0.1.0 is not built and the tests in test/upgrade will skip"
		return 0
	fi
	echo "components: building v0.1.0 into $folder, which takes a few CPU-minutes, once"
	mkdir -p "$folder"
	work=$(mktemp -d "$folder/build.XXXXXX")
	trap 'rm -rf "$work"' EXIT
	git archive "$commit" | tar -x -C "$work"
	GOWORK=off go -C "$work" build -trimpath -buildvcs=false -o built/ ./cmd/yakgate ./cmd/yak-agent
	mv "$work"/built/* "$folder"
	GOWORK=off GOFLAGS=-buildvcs=false VERSION=v0.1.0 DIST=$folder/packages "$work/scripts/package.sh" "linux/$(go env GOHOSTARCH)"
)

host() {
	if ((EUID == 0)); then
		scripts/testhost.sh "$tools/host"
	elif [[ -n ${CI:-} ]]; then
		fail "the tests in test/host boot a system, which needs root"
	else
		echo "components: the tests in test/host boot a system, which needs root, so they are left out"
	fi
}

(($#)) || set -- packages linters stores jaeger opamp pebble release host
for part; do
	case $part in
	packages | linters | stores | jaeger | opamp | pebble | release | host) "$part" ;;
	*) fail "there is no part \"$part\"; name packages, linters, stores, jaeger, opamp, pebble, release or host" ;;
	esac
done
