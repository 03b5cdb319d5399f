#!/bin/sh
# The install line writes the agent's settings file without a package. dpkg would stop to ask about such a file, so it
# is set aside before a first installation. installed.sh puts it back, and so does this script if dpkg gives up.
set -e
settings=/etc/yak-agent/agent.yaml
if [ "$1" = install ] && [ -z "${2:-}" ] && [ -e $settings ]; then
	mv $settings $settings.before-package
elif [ "$1" = abort-install ] && [ -e $settings.before-package ]; then
	mv $settings.before-package $settings
fi
