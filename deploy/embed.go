// Package deploy holds the files of the agent's package that `yak-agent install` writes too.
//
// This package is not a public API, and carries no promise.
package deploy

import _ "embed"

// AgentUnit is the agent's systemd unit.
//
//go:embed systemd/yak-agent.service
var AgentUnit string

// AgentSettings is the agent's settings file before anybody has edited it.
//
//go:embed package/agent.yaml
var AgentSettings string
