#!/bin/sh
# Restarts a service that was running, and starts none. It does not wait, because
# the upgrade may be a job of the agent that it restarts.
set -e
if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	systemctl try-restart --no-block @NAME@.service
fi
