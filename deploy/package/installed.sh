#!/bin/sh
# Restarts a service that was running, and starts none. It does not wait, because
# the upgrade may be a job of the agent that it restarts.
set -e
# See adopt-settings.sh.
if [ @NAME@ = yak-agent ] && [ -e /etc/yak-agent/agent.yaml.before-package ]; then
	mv /etc/yak-agent/agent.yaml.before-package /etc/yak-agent/agent.yaml
fi
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	systemctl try-restart --no-block @NAME@.service
fi
