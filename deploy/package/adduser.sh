#!/bin/sh
set -e
getent passwd yakgate >/dev/null ||
	useradd --system --user-group --no-create-home --home-dir /var/lib/yakgate --shell /usr/sbin/nologin yakgate
