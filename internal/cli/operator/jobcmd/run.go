// Package jobcmd holds the commands that start and manage jobs: run, job and batch. Interrupting one of these
// commands never stops a job.
package jobcmd

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type run struct {
	request                *apiv1.EnqueueJobRequest
	args, keyFile, stream  string
	meta                   []string
	timeout, expires, wait time.Duration
	detach, dryRun         bool
	orderKey               ed25519.PrivateKey
	fanOut                 *fanOut
}

// Run returns `yakgate run`.
func Run() *cobra.Command {
	r := &run{request: new(apiv1.EnqueueJobRequest)}
	cmd := operator.Command("run TYPE", "Run a command on one server or many, and show its output", r.run)
	cmd.Example = `  yakgate run PING --to web-1
  yakgate run SHELL --to web-1 --args '{"command": "uptime"}'
  yakgate run SITE_CREATE --to web-1 --args @site.json --key order-1042
  yakgate run SERVICE_RELOAD -l env=prod --args '{"service": "nginx"}' --canary 1 --max-parallel 25% --max-failures 2`
	// prepare runs before signals are caught, so that Ctrl-C can interrupt its read of standard input.
	cmd.PreRunE = r.prepare
	flags := cmd.Flags()
	flags.StringVar(&r.request.ServerId, "to", "", "the agent's `NAME`, agent ID or server ID")
	flags.StringVar(&r.args, "args", "", "the command's args: `JSON`, @FILE, or - for standard input")
	flags.Var(config.NotEmpty(&r.request.IdempotencyKey), "key", "the idempotency `KEY`: the same key never runs twice (default random)")
	flags.Var(config.Positive(&r.timeout), "timeout", "how long the command may run (default 5m)")
	flags.Var(config.Positive(&r.expires), "expires", "how long the job may wait to start (default 24h, or 10m in a batch)")
	flags.Var(config.List(&r.request.RequiredCapabilities), "require", "a `CAPABILITY` that the server must have")
	flags.StringVar(&r.request.Lane, "lane", "", "jobs in one `LANE` of a server run one at a time, in order")
	flags.Var(config.NotEmpty(&r.request.After), "after", "the ID of a `JOB` that must succeed first")
	flags.StringArrayVar(&r.meta, "meta", nil, "a `K=V` pair to find the job by")
	flags.BoolVar(&r.detach, "detach", false, "print the ID, and do not wait")
	flags.Var(config.Positive(&r.wait), "wait-timeout", "stop waiting after this long, with exit code 3; the job or batch continues")
	flags.BoolVar(&r.dryRun, "dry-run", false, "have the agent report what it would change, and change nothing")
	flags.Var(config.NotEmpty(&r.keyFile), "sign-key", "sign the order with the private key in this `FILE`")
	declareStream(cmd, &r.stream)
	r.fanOut = declareFanOut(cmd)
	for _, spec := range commandspec.Builtins() {
		cmd.ValidArgs = append(cmd.ValidArgs, spec.Type)
	}
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("to", operator.CompleteAgent))
	return cmd
}

func declareStream(cmd *cobra.Command, stream *string) {
	*stream = "both"
	cmd.Flags().Var(config.Choice(stream, "both", "stdout", "stderr"), "stream", "which of the command's output to show")
}

func (r *run) prepare(cmd *cobra.Command, words []string) (err error) {
	if err := r.fanOut.checkTarget(cmd, r.request.GetServerId()); err != nil {
		return err
	}
	r.request.Type = operator.CommandType(words[0])
	r.request.TimeoutSec = operator.Seconds(r.timeout)
	r.request.ExpiresSec = operator.Seconds(r.expires)
	r.request.Metadata, err = operator.ParsePairs("--meta", r.meta)
	if err != nil {
		return err
	}
	r.request.ArgsJson, err = readArgs(r.args, cmd.InOrStdin())
	if err != nil {
		return err
	}
	if r.keyFile != "" {
		r.orderKey, err = client.LoadOrderKey(r.keyFile)
		if err != nil {
			return cli.Usage("--sign-key: %w", err)
		}
	}
	return nil
}

func readArgs(given string, stdin io.Reader) (string, error) {
	text := []byte(given)
	source := "--args"
	var err error
	if given == "-" || given == "@-" {
		source = "standard input"
		text, err = textfile.ReadFrom(stdin, source, wirelimit.ArgsBytes)
	} else if path, ok := strings.CutPrefix(given, "@"); ok {
		source = path
		text, err = textfile.Read(path, wirelimit.ArgsBytes)
	}
	if err != nil {
		return "", fault.Field("--args", "%w", err)
	}
	canonical, err := commandspec.Canonical(text)
	if err != nil {
		hint := operator.If(source == "--args" && strings.HasSuffix(given, ".json"), "; to read a file, put @ before its name")
		return "", fault.New(fault.From(err).Code, "%s: %s%s", source, strings.TrimPrefix(err.Error(), "args: "), hint)
	}
	return string(canonical), nil
}

// withDryRun adds "dry_run" to args. A command that does not declare it might
// ignore it and run for real, so that is refused.
func withDryRun(spec commandspec.Spec, args string) (string, error) {
	var schema struct{ Properties map[string]json.RawMessage }
	if json.Unmarshal([]byte(spec.Schema), &schema) != nil || schema.Properties["dry_run"] == nil {
		return "", cli.Usage("--dry-run: %s does not support a dry run; nothing was run", spec.Type)
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal([]byte(args), &fields); err != nil {
		return "", err
	}
	fields["dry_run"] = json.RawMessage("true")
	text, err := json.Marshal(fields)
	return string(text), err
}

func (r *run) run(ctx context.Context, s *operator.Session, _ []string) error {
	if r.request.GetServerId() == "" {
		return r.runBatch(ctx, s)
	}
	job, err := r.enqueue(ctx, s)
	if err != nil {
		return err
	}
	if r.detach {
		return s.Say(job, "%s", job.GetId())
	}
	if client.Settled(job) && r.request.GetIdempotencyKey() != "" {
		s.Note("job %s has this key and has already ended; it is not run again", job.GetId())
	} else {
		s.Note("job %s: %s on %s", job.GetId(), job.GetType(), r.request.GetServerId())
	}
	ctx, cancel := withOptionalTimeout(ctx, r.wait)
	defer cancel()
	if s.JSON {
		latest, err := s.Await(ctx, job.GetId())
		job = cmp.Or(latest, job)
		return cmp.Or(s.PrintJSON(job), s.JobError(job, err))
	}
	out := s.Output(r.stream)
	job, err = s.Follow(ctx, job, out)
	s.Summarize(job, out)
	return s.JobError(job, err)
}

func (r *run) enqueue(ctx context.Context, s *operator.Session) (job *apiv1.Job, err error) {
	req := r.request
	if r.dryRun {
		spec, err := s.Spec(ctx, req.GetServerId(), req.GetType())
		if err != nil {
			return nil, err
		}
		req.ArgsJson, err = withDryRun(spec, req.GetArgsJson())
		if err != nil {
			return nil, err
		}
	}
	if r.orderKey != nil {
		req, err = s.Sign(ctx, r.orderKey, req)
		if err != nil {
			return nil, err
		}
	}
	job, err = s.Enqueue(ctx, req)
	return job, withKeyHint(err)
}

func withKeyHint(err error) error {
	if !fault.Is(err, fault.OutcomeUnknown) {
		return err
	}
	return fmt.Errorf("%w\nrun the same command with --key %s", err, operator.Quote(fault.From(err).Details[client.KeyDetail]))
}

// withOptionalTimeout is context.WithTimeout, except that 0 means no timeout.
func withOptionalTimeout(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	if d == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, d)
}
