// Package servecmd holds the commands that run a gateway on this machine, or work
// on its data folder: init, serve, dev, doctor, restore and migrate.
package servecmd

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/maintenance"
	"github.com/yakgate/yakgate/internal/base/shellword"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/systemd"
	"github.com/yakgate/yakgate/internal/cli/term"
)

// Prefix begins the names of the gateway's environment variables.
const Prefix = "YAKGATE_"

// options are the settings of serve. The commands that work beside it take them
// all, so that one file and one environment do for each.
type options struct {
	settings cli.Settings
	server   gateway.Config
}

func declare(cmd *cobra.Command) *options {
	o := &options{server: gateway.DefaultConfig()}
	o.settings.Sources = config.Sources{Prefix: Prefix, Unrelated: []string{operator.ProfileVariable, operator.TenantVariable}}
	c, flags := &o.server, cmd.Flags()
	text := func(p *string, name, usage string) { flags.StringVar(p, name, *p, usage) }
	text(&c.DataDir, "data-dir", "the `FOLDER` for keys, the embedded store and the audit log")
	flags.Var(config.List(&c.Hosts), "host", "another `NAME` or IP address by which clients reach this gateway")
	flags.Var(config.NotEmpty(&c.Redis.URL), "store", "the `URL` of Redis, in place of the embedded store")
	text(&c.Redis.Durability, "store-durability", "the `LEVEL` that a write to Redis reaches before it is acknowledged: memory, replica or all")
	text(&c.Redis.CAFile, "store-ca-file", "the PEM `FILE` of the CA of Redis")
	text(&c.Redis.CertFile, "store-cert-file", "the PEM `FILE` of a client certificate for Redis")
	text(&c.Redis.KeyFile, "store-key-file", "the PEM `FILE` of that certificate's key")
	flags.Var(config.NotEmpty(&c.AgentListen), "agent-listen", "the `ADDRESS` to which agents connect")
	text(&c.AgentAddress, "agent-address", "the `HOST:PORT` at which servers reach that listener, for install lines (default a guess)")
	flags.Var(config.NotEmpty(&c.APIListen), "api-listen", "the `ADDRESS` of the API, over gRPC and REST, and of the console")
	flags.Var(config.NotEmpty(&c.OpsListen), "ops-listen", "the `ADDRESS` of /healthz, /readyz and /metrics")
	text(&c.Advanced.APICertFile, "api-cert-file", "the PEM `FILE` of your own certificate for the API")
	text(&c.Advanced.APIKeyFile, "api-key-file", "the PEM `FILE` of that certificate's key")
	text(&c.Advanced.JaegerURL, "jaeger-url", "the `URL` of Jaeger's web interface, for the console's links to traces")
	text(&c.Advanced.AuditDir, "audit-dir", "the `FOLDER` for the sealed audit log (default one in the data folder)")
	flags.Var(config.Positive(&c.Agents.Heartbeat), "heartbeat", "how often agents report; 3 missed is degraded, and 6 offline")
	flags.Var(config.Positive(&c.Agents.CertTTL), "cert-ttl", "how long an agent's certificate lasts")
	flags.Var(config.Duration(&c.Agents.RecoveryWindow), "recovery-window", "how long after its certificate has expired an agent may still get another")
	flags.Var(config.Positive(&c.Retention.Output), "output-retention", "how long a job's output is kept")
	flags.Var(config.Positive(&c.Retention.Jobs), "job-retention", "how long a job and its idempotency key are kept")
	flags.Var(config.Positive(&c.Retention.Events), "event-retention", "how long events stay in the store; the audit folder keeps them all")
	flags.Var(config.Duration(&c.Agents.Drain), "drain", "over how long agents are moved away after SIGTERM")
	flags.IntVar(&c.Agents.HandshakeRate, "handshake-rate", c.Agents.HandshakeRate, "admit `N` new agent connections a second")
	flags.Var(config.List(&c.Advanced.WebhookAllow), "webhook-allow", "a private `NETWORK` that webhooks may reach")
	text(&c.Adapters.OpAMP.Listen, "opamp-listen", "the `ADDRESS` to which OpAMP agents connect, such as :4320 (default none)")
	flags.Var(config.Positive(&c.Adapters.OpAMP.Heartbeat), "opamp-heartbeat", "how often OpAMP agents poll, and their WebSockets are pinged")
	flags.IntVar(&c.Adapters.OpAMP.Rate, "opamp-rate", c.Adapters.OpAMP.Rate, "take `N` OpAMP polls and new WebSockets a second")
	flags.BoolVar(&c.Adapters.OpAMP.TrustOnFirstUse, "opamp-trust-on-first-use", c.Adapters.OpAMP.TrustOnFirstUse, "let OpAMP agents that have no credential wait for approval")
	text(&c.Adapters.LoongCollector.Listen, "loongcollector-listen", "the `ADDRESS` to which LoongCollector agents connect, usually :8899")
	flags.Var(config.List(&c.Adapters.LoongCollector.Allow), "loongcollector-allow", "a `NETWORK` from which they may")
	text(&c.Adapters.LoongCollector.Tenant, "loongcollector-tenant", "the `TENANT` that they join, if not the default one")
	flags.Var(config.Positive(&c.Adapters.LoongCollector.Interval), "loongcollector-interval", "how often they send a heartbeat")
	text(&c.Adapters.LoongCollector.Dialect, "loongcollector-dialect", "the `FORM` of their commands: released or spec")
	text(&c.Adapters.Bee.Listen, "bee-listen", "the `ADDRESS` to which callers of Bee's protocol connect, usually on port 6142 (default none)")
	flags.BoolVar(&c.Adapters.Bee.TLS, "bee-tls", c.Adapters.Bee.TLS, "speak TLS there, with the API's certificate; without it API keys travel in plain text")
	flags.BoolVar(&c.Advanced.Pprof, "pprof", c.Advanced.Pprof, "serve /debug/pprof on the ops listener")
	o.settings.Declare(cmd)
	return o
}

// command returns a command that has the settings of serve.
func command(use, short string, action func(context.Context, *cobra.Command, gateway.Config, []string) error) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cli.Args(strings.Fields(use)[1:]...)}
	o := declare(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		o.server.Logger, err = o.settings.Load(cmd)
		if err != nil {
			return err
		}
		if o.server.DataDir == "" {
			return cli.Usage("name the gateway's folder, with --data-dir")
		}
		keepZeros(&o.server)
		ctx, stop := cli.Interruptible(cmd.Context(), cmd.ErrOrStderr())
		defer stop()
		return action(ctx, cmd, o.server, args)
	}
	return cmd
}

// keepZeros makes a flag that was set to zero mean what it says. In a Config, zero means the default.
func keepZeros(c *gateway.Config) {
	c.Agents.RecoveryWindow = cmp.Or(c.Agents.RecoveryWindow, -1)
	c.Agents.Drain = cmp.Or(c.Agents.Drain, -1)
	c.Agents.HandshakeRate = cmp.Or(c.Agents.HandshakeRate, -1) // which the gateway refuses
	c.Adapters.OpAMP.Rate = cmp.Or(c.Adapters.OpAMP.Rate, -1)
}

// only keeps the other settings of serve out of a command's help.
func only(cmd *cobra.Command, shown ...string) *cobra.Command {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { flag.Hidden = !slices.Contains(shown, flag.Name) })
	return cmd
}

// Init returns `yakgate init`.
func Init() *cobra.Command {
	return only(command("init", "Create a gateway's keys", func(_ context.Context, cmd *cobra.Command, c gateway.Config, _ []string) error {
		created, err := maintenance.Init(c.DataDir, c.Hosts)
		if err != nil {
			return err
		}
		news := fmt.Sprintf("%s has its keys already, and they are kept", c.DataDir)
		if created {
			news = fmt.Sprintf("created the keys in %s; start the gateway with `yakgate serve --data-dir %s`", c.DataDir, shellword.Quote(c.DataDir))
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), term.Line(news))
		return err
	}), "data-dir", "host", config.FileFlag)
}

// Serve returns `yakgate serve`.
func Serve() *cobra.Command {
	return command("serve", "Run a gateway", func(ctx context.Context, _ *cobra.Command, c gateway.Config, _ []string) error {
		systemd.CrashBySignal()
		g, err := gateway.New(ctx, c)
		if err != nil {
			return err
		}
		c.Logger.Info("listening", "agents", g.AgentAddr(), "api", g.APIAddr(), "ops", g.OpsAddr(), "profile", g.ProfilePath())
		if address := g.OpAMPAddr(); address != "" {
			c.Logger.Info("listening for OpAMP", "opamp", address)
		}
		// The ports are bound and the store is open, so a call that comes now waits only for Run to begin.
		systemd.Ready(c.Logger, "serving agents on "+g.AgentAddr()+", and the API on "+g.APIAddr())
		ctx, stop := context.WithCancel(ctx)
		var pacing sync.WaitGroup
		defer pacing.Wait()
		defer stop()
		pacing.Go(func() { paceGC(ctx) })
		return g.Run(ctx)
	})
}
