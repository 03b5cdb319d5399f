#!/usr/bin/env bash
# Builds the root folder of the test hosts, which test/testbed/testhost boots: a Debian
# system with systemd. It needs root and mmdebstrap, and does nothing if the folder is current.
#
# Usage: [DEBIAN_MIRROR=URL] testhost.sh FOLDER
set -euo pipefail
folder=${1:?name the folder to build}

packages=(systemd systemd-sysv dbus procps curl ca-certificates)

version=$(cksum <"$0")
[[ $(cat "$folder/version" 2>/dev/null) != "$version" ]] || exit 0
echo "components: building a Debian system into $folder, which takes a few minutes, once"
rm -rf --one-file-system "$folder"
mkdir -p "$folder"
root=$folder/root
mmdebstrap --quiet --mode=root --variant=apt --include="${packages[*]}" bookworm "$root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}

# A test host has only loopback, and gets a machine ID of its own when it first boots.
echo '127.0.0.1 localhost test-host' >"$root/etc/hosts"
echo test-host >"$root/etc/hostname"
: >"$root/etc/resolv.conf"
: >"$root/etc/machine-id"
# Timers would change the host in the middle of a test.
systemctl --quiet --root="$root" mask apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer e2scrub_all.timer
echo "$version" >"$folder/version"
