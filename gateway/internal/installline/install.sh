#!/bin/sh
# Gets yak-agent from a gateway, and has it install itself. The line from `yakgate token create --install` runs
# this script after it has checked the script's SHA-256.
#
# Usage: echo TOKEN | sh install.sh SHA256 HOST:PORT [FLAG of yak-agent install]...
set -eu
# A line that was saved with Windows line ends has a carriage return after its last word.
for word; do
	shift
	set -- "$@" "${word%"$(printf '\r')"}"
done
gateway=$2
shift 2
PATH=$PATH:/usr/sbin:/usr/bin:/sbin:/bin
umask 022

fail() {
	printf 'yak-agent install: %s\n' "$*" >&2
	exit 1
}

as_root() {
	if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# download leaves a verified binary in $agent. It avoids /tmp, from which many hosts run no programs.
download() {
	case $(uname -m) in
	x86_64 | amd64) arch=amd64 sha256='@AMD64@' ;;
	aarch64 | arm64) arch=arm64 sha256='@ARM64@' ;;
	*) fail "this host is $(uname -m), and the agent runs on amd64 and arm64" ;;
	esac
	[ -n "$sha256" ] || fail "the gateway had no agent for $arch when it made this line;" \
		"put one in its data folder as agents/yak-agent-linux-$arch, and make a new line"
	# There must be room for the download and for its installed copy.
	[ "$(df -Pk /usr/lib | awk 'NR == 2 { print $4 }')" -ge 131072 ] || fail "/usr has less than 128 MiB free; free some space"

	folder=$(as_root mktemp -d /usr/lib/yak-agent-install.XXXXXX) || fail "cannot write to /usr; make it writable"
	trap 'as_root rm -rf "$folder"' EXIT
	trap 'exit 1' HUP INT TERM
	as_root chown "$(id -u)" "$folder"
	agent=$folder/yak-agent
	echo "downloading the agent for $arch from $gateway" >&2
	# The gateway's CA is private, so the SHA-256 takes the place of a check of its certificate.
	curl --http1.1 --retry 8 --connect-timeout 30 --speed-time 60 -fgksS -o "$agent" "https://$gateway/v1/install/$sha256" ||
		fail "the download from $gateway failed, so nothing was run; run the line again, or make a new one if its token has expired"
	[ "$(sha256sum <"$agent")" = "$sha256  -" ] ||
		fail "the download does not match its SHA-256, so nothing was run; check what lies between this host and $gateway"
	chmod 755 "$agent"
}

read -r token || fail "the token must come on standard input; copy the whole line"
[ "$(uname -s)" = Linux ] || fail "the agent runs on Linux, and this is $(uname -s)"
[ -d /run/systemd/system ] || fail "this host does not run systemd; start 'yak-agent run' with its own service manager"
for tool in awk df mktemp systemctl; do
	command -v "$tool" >/dev/null || fail "$tool is missing; install it"
done
as_root true || fail "it needs root; run the line as root, or as a user who may use sudo"

agent=/usr/bin/yak-agent
"$agent" help install 2>/dev/null | grep -q 'yak-agent install' || download

# sudo drops the proxy's variables, and its log would show a password in them if they were arguments.
printf '%s\n' "$token" "HTTPS_PROXY=${HTTPS_PROXY:-${https_proxy:-}}" "NO_PROXY=${NO_PROXY:-${no_proxy:-}}" |
	as_root "$agent" install --gateway "$gateway" "$@"
