// Package jobcmd holds the commands that start and manage jobs: run, exec, job and batch. Interrupting exec
// cancels what it started, as with ssh. Interrupting any of the others never stops a job.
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
	"github.com/yakgate/yakgate/internal/base/shellword"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// run holds the flags that `run` and `exec` share, and starts the job or batch that they describe.
type run struct {
	request                *apiv1.EnqueueJobRequest
	targets                operator.Targets
	args, keyFile, stream  string
	meta                   []string
	timeout, expires, wait time.Duration
	detach, dryRun         bool
	preview, wholeOutput   bool
	orderKey               ed25519.PrivateKey
	fanOut                 *fanOut
}

func newRun() *run { return &run{request: new(apiv1.EnqueueJobRequest)} }

// Run returns `yakgate run`.
func Run() *cobra.Command {
	r := newRun()
	cmd := operator.Command("run TYPE", "Run a command on one server or many, and show its output", r.run)
	cmd.Example = `  yakgate run PING --to web-1
  yakgate run PING --to 'web-*,db-1'
  yakgate run SITE_CREATE --to web-1 --args @site.json --key order-1042
  yakgate run SERVICE_RELOAD -l env=prod --args '{"service": "nginx"}' --canary 1 --max-parallel 25% --max-failures 2`
	// prepare runs before signals are caught, so that Ctrl-C can interrupt its read of standard input.
	cmd.PreRunE = r.prepare
	flags := cmd.Flags()
	flags.StringVar(&r.args, "args", "", "the command's args: `JSON`, @FILE, or - for standard input")
	flags.BoolVar(&r.dryRun, "dry-run", false, "have the agent report what it would change, and change nothing")
	declareStream(cmd, &r.stream)
	r.declare(cmd, "24h, or 10m in a batch")
	for _, spec := range commandspec.Builtins() {
		cmd.ValidArgs = append(cmd.ValidArgs, spec.Type)
	}
	return cmd
}

// declare adds the shared flags.
func (r *run) declare(cmd *cobra.Command, defaultExpiry string) {
	r.targets.Declare(cmd)
	flags := cmd.Flags()
	flags.Var(config.NotEmpty(&r.request.IdempotencyKey), "key", "the idempotency `KEY`: the same key never runs twice (default random)")
	flags.Var(config.Positive(&r.timeout), "timeout", "how long the command may run (default 5m)")
	flags.Var(config.Positive(&r.expires), "expires", "how long the job may wait to start (default "+defaultExpiry+")")
	flags.Var(config.List(&r.request.RequiredCapabilities), "require", "a `CAPABILITY` that the server must have")
	flags.StringVar(&r.request.Lane, "lane", "", "jobs in one `LANE` of a server run one at a time, in order")
	flags.Var(config.NotEmpty(&r.request.After), "after", "the ID of a `JOB` that must succeed first")
	flags.StringArrayVar(&r.meta, "meta", nil, "a `K=V` pair to find the job by")
	flags.BoolVar(&r.detach, "detach", false, "print the ID, and do not wait")
	flags.Var(config.Positive(&r.wait), "wait-timeout", "stop waiting after this long; the job or batch continues")
	flags.BoolVar(&r.preview, "preview", false, "check the request, list its servers and waves, and run nothing")
	flags.BoolVar(&r.wholeOutput, "whole-output", false, "fail if any output is left out, instead of warning")
	flags.Var(config.NotEmpty(&r.keyFile), "sign-key", "sign the order with the private key in this `FILE`")
	r.fanOut = declareFanOut(cmd)
}

func declareStream(cmd *cobra.Command, stream *string) {
	*stream = "both"
	cmd.Flags().Var(config.Choice(stream, "both", "stdout", "stderr"), "stream", "which of the command's output to show")
}

func (r *run) prepare(cmd *cobra.Command, words []string) (err error) {
	if err := r.prepareJob(cmd, operator.CommandType(words[0])); err != nil {
		return err
	}
	r.request.ArgsJson, err = readArgs(r.args, cmd.InOrStdin())
	return err
}

// prepareJob checks the shared flags, and fills in all of the request but its args.
func (r *run) prepareJob(cmd *cobra.Command, commandType string) (err error) {
	if err := r.targets.Check(); err != nil {
		return err
	}
	r.request.ServerId = r.targets.One()
	if err := r.fanOut.checkFlags(cmd, r.targets.One() == ""); err != nil {
		return err
	}
	r.request.Type = commandType
	r.request.TimeoutSec = operator.Seconds(r.timeout)
	r.request.ExpiresSec = operator.Seconds(r.expires)
	r.request.Metadata, err = operator.ParsePairs("--meta", r.meta)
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
	switch {
	case r.preview:
		return r.showPreview(ctx, s)
	case r.targets.One() == "":
		return r.runBatch(ctx, s)
	}
	job, err := r.enqueue(ctx, s)
	if err != nil {
		return err
	}
	if r.detach {
		return s.Say(job, "%s", job.GetId())
	}
	if !r.noteRepeat(s, job) {
		s.Note("job %s: %s on %s", job.GetId(), job.GetType(), r.request.GetServerId())
	}
	ctx, cancel := withOptionalTimeout(ctx, r.wait)
	defer cancel()
	out := s.Output(r.stream)
	job, err = followJob(ctx, s, job, out)
	if !s.JSON {
		s.Summarize(job, out)
	}
	return r.jobError(s, job, out, err)
}

// noteRepeat tells the user if the job had already ended under the same key, and reports whether it had.
func (r *run) noteRepeat(s *operator.Session, job *apiv1.Job) bool {
	repeat := client.Settled(job) && r.request.GetIdempotencyKey() != ""
	if repeat && job.GetState() == apiv1.JobState_JOB_STATE_UNKNOWN {
		s.Note("job %s has this key and may have run; it is not run again", job.GetId())
	} else if repeat {
		s.Note("job %s has this key and has already ended; it is not run again", job.GetId())
	}
	return repeat
}

// followJob shows a job's output until the job ends, or with --json prints the job at its end. It returns the
// job as it was last seen, even with an error.
func followJob(ctx context.Context, s *operator.Session, job *apiv1.Job, out *operator.Output) (*apiv1.Job, error) {
	if !s.JSON {
		return s.Follow(ctx, job, out)
	}
	latest, err := s.Await(ctx, job.GetId())
	job = cmp.Or(latest, job)
	return job, cmp.Or(s.PrintJSON(job), err)
}

// jobError returns the error with which to exit after followJob, and warns of missing output.
func (r *run) jobError(s *operator.Session, job *apiv1.Job, out *operator.Output, followErr error) error {
	err := s.JobError(job, followErr)
	mustBeWhole, missing := r.wholeOutput && err == nil, out.Missing(job)
	if missing > 0 && job.GetResult().GetReplayed() {
		return cmp.Or(err, truncation(s, mustBeWhole, "an agent's record of an earlier run does not have it"))
	}
	return cmp.Or(err, checkJobOutput(s, mustBeWhole, missing))
}

func (r *run) enqueue(ctx context.Context, s *operator.Session) (*apiv1.Job, error) {
	req, err := r.jobRequest(ctx, s)
	if err != nil {
		return nil, err
	}
	job, err := s.Enqueue(ctx, req)
	return job, withKeyHint(err)
}

// jobRequest returns the request for one server, signed if the user asked for that.
func (r *run) jobRequest(ctx context.Context, s *operator.Session) (*apiv1.EnqueueJobRequest, error) {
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
		return s.Sign(ctx, r.orderKey, req)
	}
	return req, nil
}

func withKeyHint(err error) error {
	if !fault.Is(err, fault.OutcomeUnknown) {
		return err
	}
	return fmt.Errorf("%w\nrun the same command with --key %s", err, shellword.Quote(fault.From(err).Details[client.KeyDetail]))
}

// withOptionalTimeout is context.WithTimeout, except that 0 means no timeout.
func withOptionalTimeout(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	if d == 0 {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, d)
}
