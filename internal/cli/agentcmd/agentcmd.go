// Package agentcmd is the command line of yak-agent. It links none of the gateway.
package agentcmd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"sync"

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

// Program returns all of yak-agent's commands.
func Program() *cobra.Command {
	return cli.Program("yak-agent", "Run a gateway's signed commands on this server", run(), doctor())
}

type options struct {
	settings               cli.Settings
	agent                  agent.Config
	commands               commands.Config
	tokenFile, transport   string
	orderKeys, releaseKeys []string
	updater                update.Updater
	// tokenFileErr is why the token file gave no token. It matters only if the agent has not enrolled yet.
	tokenFileErr error
}

func declare(cmd *cobra.Command) *options {
	o := &options{transport: "auto"}
	o.agent.ShutdownGrace = wirelimit.ShutdownGrace
	o.updater.Proof = wirelimit.UpdateProof
	o.settings.Sources = config.Sources{Prefix: Prefix, Rest: &o.commands}
	flags := cmd.Flags()
	flags.StringVar(&o.agent.StateDir, "state-dir", "", "the `FOLDER` for the agent's keys and journal")
	flags.Var(config.List(&o.agent.Gateways), "gateway", "the `HOST:PORT` of a gateway's agent listener; several may be given")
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
	flags.Var(config.Positive(&o.agent.ShutdownGrace), "shutdown-grace", "how long running commands may go on after SIGTERM")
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
	if o.agent.StateDir == "" {
		return cli.Usage("name a folder for the agent's keys, with --state-dir")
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
	if err != nil {
		return err
	}
	if o.agent.Token == "" && o.tokenFile != "" {
		var text []byte
		text, o.tokenFileErr = textfile.Read(o.tokenFile, textfile.SettingsFileBytes)
		o.agent.Token = strings.TrimSpace(string(text))
		if o.tokenFileErr == nil && o.agent.Token == "" {
			o.tokenFileErr = fmt.Errorf("%s is empty", o.tokenFile)
		}
	}
	o.agent.Commands, o.agent.Host, err = commands.New(o.commands, o.agent.StateDir)
	if err != nil {
		return cli.Usage("%w", err)
	}
	o.updater.StateDir = o.agent.StateDir
	o.agent.Commands = append(o.agent.Commands, o.updater.Command())
	return nil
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
		if err := o.load(cmd); err != nil {
			return err
		}
		connection := newConnectionStatus()
		o.agent.OnConnection = connection.set
		a, err := agent.New(o.agent)
		if err != nil {
			return cli.Usage("%w", err)
		}
		ctx, stop := cli.Interruptible(cmd.Context(), cmd.ErrOrStderr())
		var reporter sync.WaitGroup
		defer reporter.Wait()
		defer stop()
		reporter.Go(func() { reportToSystemd(ctx, a, connection, o.agent.Logger) })
		err = o.updater.Run(ctx, a, o.agent.Logger)
		if o.tokenFileErr != nil && fault.Is(err, fault.Unauthorized) {
			return fmt.Errorf("%w (token-file: %w)", err, o.tokenFileErr)
		}
		return err
	}
	return cmd
}

// reportToSystemd says that the agent is ready before it has reached a gateway, so that a host's boot never
// waits for one.
func reportToSystemd(ctx context.Context, a *agent.Agent, connection connectionStatus, log *slog.Logger) {
	select {
	case <-ctx.Done():
		return
	case <-a.Running():
		systemd.Ready(log, "has not reached a gateway yet")
	}
	connection.report(ctx, a, log)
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
		for _, f := range agent.Doctor(cmd.Context(), o.agent) {
			checks = append(checks, cli.Check{Name: f.Check, Subject: f.Gateway, Status: string(f.Status), Message: f.Message})
		}
		return cli.Report(cmd.OutOrStdout(), checks, *asJSON)
	}
	return cmd
}
