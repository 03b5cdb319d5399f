// Package commands assembles the built-in commands for an agent. Building the commands creates nothing on the host.
// Each command creates its files when it first needs them.
package commands

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/configfile"
	"github.com/yakgate/yakgate/agent/internal/builtin/datastore"
	"github.com/yakgate/yakgate/agent/internal/builtin/docker"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/shell"
	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery/hosttables"
	"github.com/yakgate/yakgate/agent/internal/builtin/ssl"
	"github.com/yakgate/yakgate/agent/internal/host"
	"github.com/yakgate/yakgate/agent/internal/supervisor"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/feature"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// DefaultScriptsDir is outside the state folder, which other users cannot enter.
const DefaultScriptsDir = "/etc/yak-agent/scripts"

// Config is the commands' part of an agent's configuration. The zero value is
// right for a Debian or Red Hat server.
type Config struct {
	// ScriptsDir holds the executables that SCRIPT_RUN may run.
	ScriptsDir string         `yaml:"scripts_dir"`
	Services   service.Config `yaml:"services"`
	Docker     docker.Config  `yaml:"docker"`
	Sites      site.Config    `yaml:"sites"`
	SSL        ssl.Config     `yaml:"ssl"`
	// Folders are where CONFIG_APPLY may write, by name.
	Folders map[string]configfile.Folder `yaml:"folders"`
	// Datastores are the databases that the agent reports on, by name.
	Datastores map[string]datastore.Settings `yaml:"datastores"`
	// AllowServices are patterns, such as worker@*, for other systemd units that the SERVICE_ commands may control.
	// In the agent's file they are the flag's key, allow-service.
	AllowServices []string `yaml:"-"`
}

// The parts of a Config. docs/setup/configuration.md lists their keys.
type (
	// Services says how to control each service, by name.
	Services = service.Config
	// Service is one entry of Services.
	Service = service.Settings
	// Docker says where the container engine is.
	Docker = docker.Config
	// Sites says where the web server keeps its sites.
	Sites = site.Config
	// SSL says how certificates are issued.
	SSL = ssl.Config
	// Folder is a place that CONFIG_APPLY may write to.
	Folder = configfile.Folder
	// Datastore says where one database is, and what may be done with it.
	Datastore = datastore.Settings
)

// Init lets the agent start this program again as a child process. Call it first in main: in such a child, Init does
// the child's work and exits, and never returns. QUERY then runs each statement in a child, so that one which overruns
// its time can be killed. The supervisors of agent.Config.Supervise are such children too.
//
// Without Init, and outside Linux, statements run in this process. One that spends minutes on a single row then
// keeps a CPU and a query slot until that row is done.
func Init() {
	supervisor.Init()
	sqlquery.Init()
}

// New returns the built-in commands, except for the one in package update, and the host that they run on.
// The commands keep their records under stateDir.
func New(cfg Config, stateDir string) ([]command.Command, command.Host, error) {
	scriptsDir, err := filepath.Abs(cmp.Or(cfg.ScriptsDir, DefaultScriptsDir))
	if err != nil {
		return nil, nil, fault.Field("scripts_dir", "%w", err)
	}
	if err := cfg.Services.Validate(); err != nil {
		return nil, nil, err
	}
	engine, err := docker.New(cfg.Docker)
	if err != nil {
		return nil, nil, err
	}
	files, err := configfile.New(cfg.Folders, stateDir)
	if err != nil {
		return nil, nil, err
	}
	stores, err := datastore.New(cfg.Datastores, stateDir)
	if err != nil {
		return nil, nil, err
	}
	services := service.NewSet(cfg.Services)
	if err := services.Allow(cfg.AllowServices); err != nil {
		return nil, nil, err
	}
	engine.Activation = services.DockerBehind
	sites := site.New(cfg.Sites, stateDir, services)
	certificates := ssl.New(cfg.SSL, stateDir, sites)
	all := slices.Concat(
		[]command.Command{Ping()}, shell.Commands(scriptsDir), sites.Serialize(services.Commands()), sites.Commands(),
		certificates.Commands(), engine.Commands(), files.Commands(), stores.Commands(),
	)
	reporter := host.New(host.Config{
		Services: services, Docker: engine.State, ScriptsDir: scriptsDir, Survey: stores.Refresh,
		Describers: []func(*agentv1.Host){sites.Describe, certificates.Describe, stores.Describe, feature.Describe},
	})
	machine := hosttables.New(reporter)
	tables := append(slices.Concat(machine.Tables(), stores.Tables()), engine.Table(), sites.Table())
	return append(all, sqlquery.Command(tables...)), recoverable{machine, certificates, sites, files}, nil
}

type recoverable struct {
	command.Host
	command.Worker
	sites *site.Sites
	files *configfile.Files
}

var _ command.Recoverer = recoverable{}

// Recover undoes any change to a file or to the web server that a crash interrupted.
func (r recoverable) Recover(ctx context.Context) error {
	return errors.Join(r.files.Recover(ctx), r.sites.Recover(ctx))
}

// Work does the background work of the certificates and of the sites.
func (r recoverable) Work(ctx context.Context, log *slog.Logger) {
	var guard sync.WaitGroup
	defer guard.Wait()
	guard.Go(func() { r.sites.GuardLogs(ctx, log) })
	r.Worker.Work(ctx, log)
}
