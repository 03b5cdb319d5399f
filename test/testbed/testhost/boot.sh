#!/bin/sh
# Boots one test host, and ends when that powers off or reboots.
#
# Usage: boot.sh CGROUP NETWORK_NAMESPACE BASE FOLDER
set -eu

if [ "$$" != 1 ]; then
	echo "$$" >"$1/cgroup.procs"
	# The namespace is opened here, because its path is in a /proc that the next step replaces.
	exec 9<"$2"
	exec unshare --mount --cgroup --pid --fork --kill-child --mount-proc --propagation private /bin/sh "$0" "$@"
fi

# From here on no mount is visible outside, and all of them go away with this process.
mount -t overlay -o "lowerdir=$3,upperdir=$4/changes,workdir=$4/work" overlay "$4/root"
# systemd-nspawn takes the top of the cgroup tree for its own unit, and keeps its state in /run.
umount --recursive /sys/fs/cgroup
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t tmpfs tmpfs /run
export SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1 SYSTEMD_NSPAWN_API_VFS_WRITABLE=network
# Docker's engine needs the capabilities and the system calls that are added here.
exec systemd-nspawn --quiet --boot --directory="$4/root" --machine=test-host --network-namespace-path=/proc/self/fd/9 \
	--register=no --keep-unit --console=pipe --resolv-conf=off --link-journal=no \
	--capability=all --system-call-filter='@keyring bpf'
