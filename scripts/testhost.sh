#!/usr/bin/env bash
# Builds the root folder of the test hosts, which test/testbed/testhost boots: a Debian
# system with systemd, servers and web applications.
# It needs root and mmdebstrap, and does nothing if the folder is current.
#
# Usage: [DEBIAN_MIRROR=URL] testhost.sh FOLDER
set -euo pipefail
folder=${1:?name the folder to build}

packages=(
	systemd systemd-sysv dbus procps curl wget ca-certificates openssl iproute2 sudo logrotate libnss-extrausers
	nginx apache2 mariadb-server docker.io busybox-static
	php-fpm php-cli php php-mysql php-sqlite3 php-curl php-gd php-mbstring php-xml
	wordpress wordpress-theme-twentytwentythree dokuwiki phpmyadmin php-laravel-framework
)
# A host boots with none of these running. Each test starts those that it needs.
services=(nginx apache2 apache-htcacheclean mariadb php8.2-fpm docker docker.socket containerd)
# The applications must not configure a web server or a database, because that is what the tests do.
answers='
dokuwiki dokuwiki/system/configure-webserver multiselect
phpmyadmin phpmyadmin/reconfigure-webserver multiselect
phpmyadmin phpmyadmin/dbconfig-install boolean false
'

version=$(cksum <"$0")
[[ $(cat "$folder/version" 2>/dev/null) != "$version" ]] || exit 0
echo "components: building a Debian system into $folder, which takes a few minutes, once"
rm -rf --one-file-system "$folder"
mkdir -p "$folder"
root=$folder/root
# shellcheck disable=SC2016 # mmdebstrap runs the hook in a shell of its own, with the root folder as $1
ANSWERS=$answers mmdebstrap --quiet --mode=root --variant=apt --include="${packages[*]}" \
	--dpkgopt=force-unsafe-io --essential-hook='echo "$ANSWERS" | chroot "$1" debconf-set-selections' \
	bookworm "$root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}

# A test host has only loopback, and gets a machine ID of its own when it first boots.
echo '127.0.0.1 localhost test-host' >"$root/etc/hosts"
echo test-host >"$root/etc/hostname"
: >"$root/etc/resolv.conf"
: >"$root/etc/machine-id"
# Timers would change the host in the middle of a test.
chroot "$root" systemctl --quiet mask {apt-daily,apt-daily-upgrade,dpkg-db-backup,e2scrub_all,logrotate,phpsessionclean}.timer
chroot "$root" systemctl --quiet disable "${services[@]}"
# The host's disk is an overlay, on which Docker cannot make another.
mkdir -p "$root/etc/docker"
echo '{"storage-driver": "vfs"}' >"$root/etc/docker/daemon.json"
echo "$version" >"$folder/version"
