package jobcmd

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cli"
	"github.com/yakgate/yakgate/internal/cli/config"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// execFailed is the exit code of `exec` on one server when there is no exit code of the command to pass on.
// It is the same as ssh's.
const execFailed = 255

// exec is `run SHELL` with the manners of ssh.
type exec struct {
	*run
	shell          commandspec.ShellArgs
	env, secretEnv []string
	stdin          bool
	// input is this program's standard input.
	input io.Reader
}

// Exec returns `yakgate exec`.
func Exec() *cobra.Command {
	e := &exec{run: newRun()}
	cmd := operator.Command("exec COMMAND...", "Run a shell command on one server or many, as ssh does", e.exec)
	cmd.Example = `  yakgate exec --to web-1 -- uptime
  yakgate exec --to 'web-*,db-1' -- 'df -h / | tail -1'
  yakgate exec --to db-1 --user postgres --stdin -- psql shop < migration.sql
  yakgate exec -l env=prod --canary 1 --max-parallel 25% --max-failures 0 -- apt-get -y upgrade`
	// prepare runs before signals are caught, so that Ctrl-C can interrupt its read of standard input.
	cmd.PreRunE = e.prepare
	action := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, words []string) error {
		err := action(cmd, words)
		if e.targets.One() != "" {
			return cli.WithExitCode(execFailed, err)
		}
		return err
	}
	flags := cmd.Flags()
	// The command's own flags, as in `exec --all df -h`, must not be taken for yakgate's.
	flags.SetInterspersed(false)
	flags.Var(config.NotEmpty(&e.shell.User), "user", "run it as this `USER` (default the agent's own)")
	flags.Var(config.NotEmpty(&e.shell.Dir), "dir", "run it in this `FOLDER` (default the user's home)")
	flags.Var(config.NotEmpty(&e.shell.Interpreter), "interpreter", "the `PROGRAM` that runs it, such as bash or python3 (default /bin/sh)")
	flags.StringArrayVar(&e.env, "env", nil, "a `K=V` variable for the command")
	flags.StringArrayVar(&e.secretEnv, "secret-env", nil, "the `NAME` of a variable of yours to pass on as a secret")
	flags.BoolVar(&e.stdin, "stdin", false, "read standard input to its end, and give it to the command")
	e.declare(cmd, "10m")
	return cmd
}

func (e *exec) prepare(cmd *cobra.Command, words []string) (err error) {
	if err := e.checkLateFlags(cmd, words); err != nil {
		return err
	}
	if err := e.prepareJob(cmd, commandspec.Shell); err != nil {
		return err
	}
	e.request.ExpiresSec = operator.Seconds(cmp.Or(e.expires, ExecExpiry))
	e.shell.Command = strings.Join(words, " ")
	e.shell.Env, err = operator.ParsePairs("--env", e.env)
	if err != nil {
		return err
	}
	e.shell.SecretEnv, err = lookUpSecrets(e.secretEnv)
	if err != nil {
		return err
	}
	// JSON would replace the bytes of another encoding, and the server would run something else.
	if !utf8.ValidString(e.shell.Command + operator.Pairs(e.shell.Env) + operator.Pairs(e.shell.SecretEnv) + e.shell.Dir) {
		return cli.Usage("the command, its folder and its variables must be UTF-8")
	}
	cmd.SetContext(cli.WithAbortCode(cmd.Context(), e.failureCode()))
	e.input = cmd.InOrStdin()
	if e.stdin {
		e.shell.Stdin, err = readInput(e.input)
		if err != nil {
			return cli.WithExitCode(e.failureCode(), err)
		}
	}
	var args strings.Builder
	encoder := json.NewEncoder(&args)
	encoder.SetEscapeHTML(false)
	err = encoder.Encode(e.shell)
	e.request.ArgsJson = args.String()
	return err
}

// checkLateFlags refuses one of yakgate's own flags after the command, unless "--" has marked where the command
// begins. A --preview or a -l that became part of the command would run it where it was not meant to run.
func (e *exec) checkLateFlags(cmd *cobra.Command, words []string) error {
	if cmd.ArgsLenAtDash() >= 0 {
		return nil
	}
	for _, word := range words {
		name, _, _ := strings.Cut(word, "=")
		long, isLong := strings.CutPrefix(name, "--")
		// With --to, a selector cannot be meant, and `ls -l` is common.
		if isLong && cmd.Flag(long) != nil || name == "-l" && len(e.targets.Names) == 0 {
			return cli.Usage("%s comes after the command; put it first if it is meant for yakgate, "+
				"or else put -- before the command", name)
		}
	}
	return nil
}

func (e *exec) failureCode() int {
	if e.targets.One() != "" {
		return execFailed
	}
	return cli.ExitFailed
}

// lookUpSecrets reads variables from this process's environment, so that their values are in no command line.
func lookUpSecrets(names []string) (map[string]string, error) {
	secrets := map[string]string{}
	for i, name := range names {
		value, isSet := os.LookupEnv(name)
		if !isSet {
			// The text is not quoted, because it may be the secret itself.
			return nil, cli.Usage("--secret-env: value %d is not the name of a variable that is set; "+
				"export the secret as NAME, and give --secret-env NAME", i+1)
		}
		secrets[name] = value
	}
	return secrets, nil
}

func (e *exec) exec(ctx context.Context, s *operator.Session, _ []string) error {
	// A reader that stops early, such as head, must give a write error here, so that the job is cancelled.
	signal.Ignore(syscall.SIGPIPE)
	mayQueue := e.detach || e.expires > 0 || e.request.GetIdempotencyKey() != "" || e.request.GetAfter() != ""
	if one := e.targets.One(); one != "" && !mayQueue {
		if err := requireConnected(ctx, s, one); err != nil {
			return err
		}
	}
	// This is checked last, so that a slow writer has had time to write.
	defer func() {
		if !e.stdin && hasInput(e.input) {
			s.Note("warning: the command did not get your standard input; give --stdin for that, or </dev/null for no warning")
		}
	}()
	switch {
	case e.preview:
		return e.showPreview(ctx, s)
	case e.targets.One() == "":
		return e.onMany(ctx, s)
	}
	return e.onOne(ctx, s)
}

func (e *exec) onOne(ctx context.Context, s *operator.Session) error {
	// Ctrl-C must not cut this call short: the job might be stored, with nobody left to cancel it.
	job, err := e.enqueue(context.WithoutCancel(ctx), s)
	if err != nil {
		return err
	}
	if e.detach {
		return s.Say(job, "%s", job.GetId())
	}
	e.noteRepeat(s, job)
	out := s.SplitOutput()
	following, stop := e.cancelOnInterrupt(ctx, s, "job", job.GetId(), func(ctx context.Context) error {
		_, err := s.Jobs.CancelJob(ctx, &apiv1.CancelJobRequest{Id: job.GetId(), Reason: interrupted})
		return err
	})
	defer stop()
	last, err := followJob(following, s, job, out)
	if out.Failed() {
		return cancelUnread(ctx, s, last, err)
	}
	if e.stdin && out.SawMask() {
		s.Note("warning: the output has ***, which stands for a secret. Standard input counts as one, so output that repeats it is not exact")
	}
	noteSurprises(s, last)
	return withCommandCode(last, e.jobError(s, last, out, err))
}

// noteSurprises says what a job's output and exit code do not show.
func noteSurprises(s *operator.Session, job *apiv1.Job) {
	if job.GetResult().GetOutputExpired() {
		s.Note("the output is older than its retention, and gone")
	}
	if job.GetResult().GetReplayed() {
		s.Note("the command has run before with this key, and this is the agent's record of that")
	}
	if note := operator.StopNote(job); note != "" {
		s.Note("%s", note)
	}
}

// requireConnected keeps a command from waiting for a server that is down, and running when nobody expects it.
// It gives an agent that is reconnecting a moment.
func requireConnected(ctx context.Context, s *operator.Session, name string) error {
	const poll = 250 * time.Millisecond
	for deadline := time.Now().Add(ExecReconnectWait); ; {
		agent, err := s.Fleet.GetAgent(ctx, &apiv1.GetAgentRequest{Name: name})
		if err != nil || agent.GetConnected() || agent.GetState() == apiv1.AgentState_AGENT_STATE_REVOKED {
			return err // the gateway gives the reason for refusing a job for a revoked agent
		}
		if agent.GetState() != apiv1.AgentState_AGENT_STATE_ONLINE || time.Now().After(deadline) {
			return fault.Retry(fault.Unavailable, "%s is not connected, so nothing was run; to wait for it, give --expires, as in --expires 1h",
				agent.GetName())
		}
		if err := backoff.Sleep(ctx, poll); err != nil {
			return err
		}
	}
}

// cancelUnread cancels a job whose output can no longer be written, as a closed pipe ends a local command. It
// reports how the job really ended.
func cancelUnread(ctx context.Context, s *operator.Session, job *apiv1.Job, cause error) error {
	latest, err := s.Jobs.CancelJob(context.WithoutCancel(ctx), &apiv1.CancelJobRequest{Id: job.GetId(), Reason: unread})
	if err == nil {
		job, err = waitUntilSettled(ctx, s, latest, CancelWait)
	}
	if !errors.Is(cause, syscall.EPIPE) {
		return fmt.Errorf("%w; job %s is %s", cause, job.GetId(), state(job))
	}
	return withCommandCode(job, s.JobError(job, err)) // the reader wanted no more, which is no failure
}

// withCommandCode gives the error of a job the exit code of the job's command, if the command had one.
func withCommandCode(job *apiv1.Job, err error) error {
	code := int(job.GetResult().GetExitCode())
	switch {
	case err == nil || code < 1 || code > execFailed || job.GetContradicted():
		return err
	case job.GetError().GetCode() == fault.ExecutionFailed && job.GetError().GetDetails()["told_to_stop"] == "":
		return cli.Exit(code) // the command has said what went wrong, and ssh would add nothing
	}
	return cli.WithExitCode(code, err)
}
