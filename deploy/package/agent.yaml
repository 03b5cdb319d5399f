# Each flag of `yak-agent run --help` is a key here.
state-dir: /var/lib/yak-agent

# Required: the agent listener of one gateway, or of several.
#gateway: [gateway.example.com:7443]

# Needed only to enrol. The file may be deleted afterwards.
token-file: /etc/yak-agent/token

# SHELL is refused unless it is allowed here.
#allow: [SHELL]

# How long running commands may go on when the agent is stopped. Above 70s, raise
# TimeoutStopSec too, with `systemctl edit yak-agent`.
#shutdown-grace: 30s
