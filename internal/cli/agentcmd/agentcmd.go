// Package agentcmd is the command line of yak-agent. It links none of the gateway.
package agentcmd

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"sync"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/agent/commands/update"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/systemd"
)

// Prefix begins the names of the agent's environment variables.
const Prefix = "YAK_AGENT_"

// serviceRuntimeDir is not the unit's RuntimeDirectory, which systemd empties whenever the agent stops.
const serviceRuntimeDir = "/run/yak-agent-starts"

// Program returns all of yak-agent's commands.
func Program() *cobra.Command {
	return cli.Program("yak-agent", "Run a gateway's signed commands on this server", installCommand(), run(), reload(), doctor())
}

type options struct {
	settings               cli.Settings
	agent                  agent.Config
	commands               commands.Config
	tokenFile, transport   string
	reloadSocket           string
	orderKeys, releaseKeys []string
	updater                update.Updater
	// tokenFileErr is why the token file gave no token. It matters only if the agent has not enrolled yet.
	tokenFileErr error
}

func declare(cmd *cobra.Command) *options {
	o := &options{transport: "auto"}
	o.agent.ShutdownGrace = wirelimit.ShutdownGrace
	o.agent.Supervise = true
	o.updater.Proof = wirelimit.UpdateProof
	o.settings.Sources = config.Sources{Prefix: Prefix, Rest: &o.commands}
	flags := cmd.Flags()
	flags.StringVar(&o.agent.StateDir, "state-dir", "", "the `FOLDER` for the agent's keys and journal")
	flags.Var(config.List(&o.agent.Gateways), "gateway", "the `HOST:PORT` of a gateway's agent listener; several may be given")
	flags.StringVar(&o.agent.RuntimeDir, "runtime-dir", "", "a `FOLDER` on a tmpfs, for what must outlast a crash of the agent but not a reboot (default "+serviceRuntimeDir+" for root under systemd)")
	flags.StringVar(&o.agent.Token, "token", "", "the enrolment `TOKEN`, which is ignored once enrolled")
	flags.StringVar(&o.tokenFile, "token-file", "", "read the token from this `FILE`, which may be gone once enrolled")
	flags.StringVar(&o.agent.Name, "name", "", "the `NAME` to enrol under (default the host's)")
	flags.Var(config.List(&o.agent.Allow), "allow", "add this command `TYPE` to the allowlist, which has all but SHELL and AGENT_UPDATE")
	flags.Var(config.List(&o.agent.Deny), "deny", "take this command `TYPE` off the allowlist")
	flags.Var(config.List(&o.agent.AllowCapabilities), "allow-capability", "advertise and accept only the capabilities named with this flag, one `CAPABILITY` each")
	flags.Var(config.List(&o.commands.AllowServices), "allow-service", "let the SERVICE_ commands control the systemd units that match this `PATTERN`, such as worker@*")
	flags.Var(config.List(&o.orderKeys), "order-key", "run only orders that this public `KEY` has signed: base64, hex, or the path of a file")
	flags.Var(config.List(&o.releaseKeys), "release-key", "update only to packages that this public `KEY` has signed, given as for --order-key")
	flags.Var(config.Positive(&o.updater.Proof), "update-proof", "how long a new binary has to show a healthy connection")
	flags.Var(config.Choice(&o.transport, "auto", "grpc", "websocket"), "transport", "how to reach the gateway")
	flags.Var(config.Positive(&o.agent.ShutdownGrace), "shutdown-grace", "how long the agent waits for running commands after SIGTERM")
	flags.StringVar(&o.reloadSocket, "reload-socket", "", "take the requests of yak-agent reload on a Unix socket at this `PATH`")
	o.settings.Declare(cmd)
	return o
}

func (o *options) load(cmd *cobra.Command) (err error) {
	o.agent.Logger, err = o.settings.Load(cmd)
	if err != nil {
		return err
	}
	if err := os.Unsetenv(config.Variable(Prefix, "token")); err != nil { // so that no child inherits it
		return err
	}
	if err := o.parse(); err != nil {
		return err
	}
	o.readToken(textfile.Read)
	return o.buildCommands(&o.updater)
}

// parse checks the flags' values, and reads the keys that they name.
func (o *options) parse() (err error) {
	if o.agent.StateDir == "" {
		return cli.Usage("name a folder for the agent's keys, with --state-dir")
	}
	o.updater.StateDir = o.agent.StateDir
	if o.agent.RuntimeDir == "" && systemd.IsService() && os.Geteuid() == 0 {
		o.agent.RuntimeDir = serviceRuntimeDir
	}
	o.agent.Transport, err = agent.ParseTransport(o.transport)
	if err != nil {
		return cli.Usage("%w", err)
	}
	o.agent.OrderKeys, err = readKeys("order-key", o.orderKeys)
	if err != nil {
		return err
	}
	o.updater.ReleaseKeys, err = readKeys("release-key", o.releaseKeys)
	return err
}

func (o *options) readToken(read func(path string, limit int) ([]byte, error)) {
	if o.agent.Token == "" && o.tokenFile != "" {
		var text []byte
		text, o.tokenFileErr = read(o.tokenFile, textfile.SettingsFileBytes)
		o.agent.Token = strings.TrimSpace(string(text))
		if o.tokenFileErr == nil && o.agent.Token == "" {
			o.tokenFileErr = fmt.Errorf("%s is empty", o.tokenFile)
		}
	}
}

// buildCommands makes the commands and the host. updater is the one that runs the agent.
func (o *options) buildCommands(updater *update.Updater) (err error) {
	o.agent.Commands, o.agent.Host, err = commands.New(o.commands, o.agent.StateDir)
	if err != nil {
		return cli.Usage("%w", err)
	}
	o.agent.Commands = append(o.agent.Commands, updater.CommandWith(o.updater.ReleaseKeys, o.updater.Proof))
	return nil
}

// check finds the wrong settings that a reload refuses, and that a start only warns of.
func (o *options) check() error {
	return cmp.Or(commands.CheckCapabilities(o.agent.AllowCapabilities), o.commands.Check())
}

func (o *options) logWarnings(log *slog.Logger) {
	for _, warning := range o.commands.Warnings() {
		log.Warn("a setting may be wrong", "reason", warning)
	}
}

func readKeys(flag string, given []string) (keys [][]byte, err error) {
	for _, text := range given {
		key, err := readPublicKey(text)
		if err != nil {
			return nil, cli.Usage("%s: %w", flag, err)
		}
		keys = append(keys, key)
	}
	return keys, nil
}

func run() *cobra.Command {
	cmd := &cobra.Command{
		Use: "run", Short: "Enrol if necessary, connect to a gateway, and run what it sends", Args: cli.Args(),
		Example: "  yak-agent run --state-dir /var/lib/yak-agent --gateway gateway.example.com:7443 --token-file token",
	}
	o := declare(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		systemd.CrashBySignal()
		// This comes first and is never undone, because a SIGHUP that nothing catches ends the process.
		hangups := make(chan os.Signal, 1)
		signal.Notify(hangups, syscall.SIGHUP)
		if err := o.load(cmd); err != nil {
			return err
		}
		connection := newConnectionStatus()
		o.agent.OnConnection = connection.set
		a, err := agent.New(o.agent)
		if err != nil {
			return cli.Usage("%w", err)
		}
		// The agent starts all the same, because it may be the only way onto the host.
		if err := o.check(); err != nil {
			o.agent.Logger.Warn("a setting is wrong, and the commands that use it will fail", "error", fault.From(err).Message)
		}
		o.logWarnings(o.agent.Logger)
		ctx, stop := cli.Interruptible(cmd.Context(), cmd.ErrOrStderr())
		var serving sync.WaitGroup
		defer serving.Wait()
		defer stop()
		log := o.agent.Logger
		serving.Go(func() {
			select {
			case <-ctx.Done():
				return
			case <-a.Running():
			}
			reloads := &reloader{agent: a, log: log, started: o, applied: o}
			reloads.start(ctx, &serving, hangups)
			// The agent is ready before it has reached a gateway, so that a host's boot never waits for one.
			systemd.Ready(log, "has not reached a gateway yet")
			connection.report(ctx, a, log)
		})
		err = o.updater.Run(ctx, a, log)
		if o.tokenFileErr != nil && fault.Is(err, fault.Unauthorized) {
			return fmt.Errorf("%w (token-file: %w)", err, o.tokenFileErr)
		}
		return err
	}
	return cmd
}

func doctor() *cobra.Command {
	cmd := &cobra.Command{Use: "doctor", Short: "Check DNS, proxy, TLS, pin, clock, certificate and disk, with the settings of run", Args: cli.Args()}
	o := declare(cmd)
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := o.load(cmd); err != nil {
			return err
		}
		if _, err := agent.New(o.agent); err != nil {
			return cli.Usage("%w", err)
		}
		var checks []cli.Check
		if o.tokenFileErr != nil && !errors.Is(o.tokenFileErr, fs.ErrNotExist) {
			checks = append(checks, cli.Check{Name: "token", Status: string(agent.StatusWarning), Message: o.tokenFileErr.Error()})
		}
		if err := o.check(); err != nil {
			checks = append(checks, cli.Check{Name: "config", Status: string(agent.StatusWarning), Message: fault.From(err).Message})
		}
		for _, warning := range o.commands.Warnings() {
			checks = append(checks, cli.Check{Name: "config", Status: string(agent.StatusWarning), Message: warning})
		}
		for _, f := range agent.Doctor(cmd.Context(), o.agent) {
			checks = append(checks, cli.Check{Name: f.Check, Subject: f.Gateway, Status: string(f.Status), Message: f.Message})
		}
		return cli.Report(cmd.OutOrStdout(), checks, *asJSON)
	}
	return cmd
}
