package servecmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/internal/base/shellword"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const firstJob = `{"command": "echo \"Hello from $(uname -n), which runs $(uname -sr)\""}`

// consolePort is where dev serves the console without TLS, if it is free.
const consolePort = "7446"

type dev struct {
	dir           string
	jaegerURL     string
	agents        int
	exit, verbose bool

	*operator.Session
	log     *slog.Logger
	gateway *gateway.Server
}

// Dev returns `yakgate dev`.
func Dev() *cobra.Command {
	d := new(dev)
	cmd := operator.Local("dev", "Start a gateway and agents on this machine, and run a first job", d.run)
	flags := cmd.Flags()
	flags.Var(config.NotEmpty(&d.dir), "data-dir", "keep keys and jobs in this `FOLDER` (default a temporary one, removed at the end)")
	flags.IntVar(&d.agents, "agents", 3, "start `N` agents")
	flags.BoolVar(&d.exit, "exit", false, "stop after the first job, with its exit code")
	flags.StringVar(&d.jaegerURL, "jaeger-url", "", "the `URL` of Jaeger's web interface, for the console's links to traces")
	flags.BoolVar(&d.verbose, "verbose", false, "show the logs of the gateway and the agents")
	return cmd
}

func (d *dev) run(ctx context.Context, s *operator.Session, _ []string) (err error) {
	if d.agents < 1 || d.agents > DevAgents {
		return cli.Usage("--agents must be from 1 to %d", DevAgents)
	}
	level := slog.LevelError
	if d.verbose {
		level = slog.LevelInfo
	}
	d.Session = s
	d.log = cli.NewLogger(s.Err, level, "text")
	if d.dir == "" {
		d.dir, err = os.MkdirTemp("", "yakgate-dev-")
		if err != nil {
			return fmt.Errorf("%w; name a folder with --data-dir", err)
		}
		defer os.RemoveAll(d.dir)
	}
	d.gateway, err = d.open(ctx)
	if err != nil {
		return err
	}

	// The gateway outlives the agents, so that it hears how their commands end.
	serving, stopServing := context.WithCancel(context.WithoutCancel(ctx))
	ctx, abort := context.WithCancel(ctx)
	defer abort()
	served := make(chan error, 1)
	go func() {
		defer abort()
		served <- d.gateway.Run(serving)
	}()
	err = d.show(ctx)
	stopServing()
	return cmp.Or(<-served, err)
}

// open starts the gateway on its usual ports, and on any others where those are busy.
func (d *dev) open(ctx context.Context) (*gateway.Server, error) {
	const anyPort = "127.0.0.1:0"
	c := gateway.DefaultConfig()
	c.DataDir = d.dir
	c.Logger = d.log
	c.Agents.Drain = -1
	c.Advanced.WebhookAllow = []string{"127.0.0.0/8", "::1/128"}
	c.Advanced.JaegerURL = d.jaegerURL
	for _, address := range []*string{&c.AgentListen, &c.APIListen, &c.OpsListen} {
		_, port, _ := net.SplitHostPort(*address)
		*address = net.JoinHostPort("127.0.0.1", port)
		if d.exit || !free(*address) {
			*address = anyPort
		}
	}
	g, err := gateway.New(ctx, c)
	if errors.Is(err, syscall.EADDRINUSE) { // Another program took a port after the check above.
		c.AgentListen, c.APIListen, c.OpsListen = anyPort, anyPort, anyPort
		return gateway.New(ctx, c)
	}
	return g, err
}

func free(address string) bool {
	listener, err := net.Listen("tcp", address)
	return err == nil && listener.Close() == nil
}

func (d *dev) show(ctx context.Context) error {
	profile, err := client.LoadProfile(d.gateway.ProfilePath())
	if err != nil {
		return err
	}
	d.Client, err = client.New(profile)
	if err != nil {
		return err
	}
	defer d.Close()
	flags := ""
	if !d.exit {
		withdraw, err := operator.RegisterDev(d.gateway.ProfilePath())
		if err == nil {
			defer withdraw()
		}
		if err != nil || os.Getenv(operator.ProfileVariable) != "" {
			flags = " --profile " + shellword.Quote(d.gateway.ProfilePath())
		}
	}
	d.Note("1. The gateway is up, with its keys and store in %s", d.dir)
	d.Note("   agents %s, API %s, metrics http://%s/metrics", d.gateway.AgentAddr(), d.gateway.APIAddr(), d.gateway.OpsAddr())

	stopAgents, err := d.startAgents(ctx)
	defer stopAgents()
	if err != nil {
		return err
	}
	id, err := d.runFirstJob(ctx)
	if d.exit || id == "" {
		return err
	}
	if err != nil {
		d.Note("   %s", err)
	}
	link, closeConsole, err := d.gateway.OpenLocalConsole(ctx, consolePort, profile.APIKey)
	if err != nil {
		return err
	}
	defer closeConsole()
	fmt.Fprintf(d.Err, "\nOpen the console. This link signs you in, once:\n\n  %s\n", link)
	d.suggest(id, flags)
	<-ctx.Done()
	return nil
}

func (d *dev) runFirstJob(ctx context.Context) (id string, err error) {
	job, err := d.Enqueue(ctx, &apiv1.EnqueueJobRequest{ServerId: agentName(1), Type: commandspec.Shell, ArgsJson: firstJob, Lane: "welcome"})
	if err != nil {
		return "", err
	}
	id = job.GetId()
	d.Note("3. A SHELL job for %s is signed and stored, and the agent runs it:", agentName(1))
	if d.JSON {
		if job, err = d.Wait(ctx, id); job != nil {
			err = cmp.Or(err, d.PrintJSON(job))
		}
	} else {
		job, err = d.Follow(ctx, job, d.Output("both"))
	}
	if err = d.JobError(job, err); err == nil {
		d.Note("4. Job %s succeeded, and each step is in the audit log.", id)
	}
	return id, err
}

func (d *dev) suggest(jobID, flags string) {
	fmt.Fprint(d.Err, "\nTry these in another terminal:\n\n")
	for _, line := range []string{
		"agent list",
		`run SHELL --to dev-1 --args '{"command": "uptime"}'`,
		"job explain " + jobID,
		"events -f",
	} {
		fmt.Fprintf(d.Err, "  %s %s\n", programName(), term.Line(line+flags))
	}
	fmt.Fprintf(d.Err, "\nThe agents run commands on this machine, as you. The profile is %s.\nCtrl-C stops everything.\n", term.Line(d.gateway.ProfilePath()))
}

// programName is what the user must type to run this program again.
func programName() string {
	if strings.Contains(os.Args[0], "go-build") {
		return "go run ./cmd/yakgate"
	}
	return shellword.Quote(os.Args[0])
}
