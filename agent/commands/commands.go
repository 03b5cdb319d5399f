// Package commands puts the built-in commands together for an agent. Making them
// creates nothing on the host: a command does that when it first needs to.
package commands

import (
	"cmp"
	"path/filepath"
	"slices"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/service"
	"github.com/yakgate/yakgate/agent/commands/shell"
	"github.com/yakgate/yakgate/agent/host"
	"github.com/yakgate/yakgate/internal/fault"
)

// DefaultScriptsDir is outside the state folder, which other users cannot enter.
const DefaultScriptsDir = "/etc/yak-agent/scripts"

// Config is the commands' part of an agent's configuration. The zero value is
// right for a Debian or Red Hat server.
type Config struct {
	// ScriptsDir holds the executables that SCRIPT_RUN may run.
	ScriptsDir string         `yaml:"scripts_dir"`
	Services   service.Config `yaml:"services"`
}

// New returns every built-in command, and the host that they run on. Commands
// keep their own records under stateDir.
func New(cfg Config, stateDir string) ([]command.Command, command.Host, error) {
	scriptsDir, err := filepath.Abs(cmp.Or(cfg.ScriptsDir, DefaultScriptsDir))
	if err != nil {
		return nil, nil, fault.Field("scripts_dir", "%w", err)
	}
	if err := cfg.Services.Validate(); err != nil {
		return nil, nil, err
	}
	services := service.NewSet(cfg.Services)
	all := slices.Concat([]command.Command{Ping()}, shell.Commands(scriptsDir), services.Commands())
	return all, host.New(host.Config{Services: services}), nil
}
