// Package command is what a command's author writes against. The agent does the
// rest: signatures, the allowlist, the grant, the journal, timeouts and delivery.
package command

import (
	"context"
	"encoding/json"
	"io"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Command is something that an agent can run.
type Command struct {
	Spec commandspec.Spec
	// Run does the work. The args have passed the spec's schema. When the job is cancelled or times out, ctx ends,
	// and Run must clean up and return. The Result is reported even with an error, because it holds the exit code.
	//
	// The job counts as stopped only if the error wraps ctx.Err(). If Run succeeds or fails by itself after ctx has
	// ended, the job has that result.
	Run func(ctx context.Context, job Job) (Result, error)
	// Supervised says that Run changes nothing itself, and only starts one program, as SHELL does. If the agent is
	// killed before that program has started, its next run may call Run again. Clear this in a copy whose Run does more.
	Supervised bool
}

// New returns a command whose args are decoded into an A.
func New[A any](spec commandspec.Spec, run func(ctx context.Context, job Job, args A) (Result, error)) Command {
	return Command{Spec: spec, Run: func(ctx context.Context, job Job) (Result, error) {
		var args A
		if err := json.Unmarshal(job.Args(), &args); err != nil {
			return Result{}, fault.Field("args", "%w", err)
		}
		return run(ctx, job, args)
	}}
}

// Job is one run of a command. Its methods are safe for concurrent use, and never
// wait for the network.
type Job interface {
	ID() string
	// Args is the job's JSON, secret values included.
	Args() []byte
	// Resumed reports whether a crash cut an earlier run of this job short.
	Resumed() bool
	// Traceparent is the W3C trace context of this run, for child processes.
	Traceparent() string
	// Step ends the current step and begins the next. Each is a progress event
	// and a span.
	Step(name, message string)
	Stdout() io.Writer
	Stderr() io.Writer
	// TrackProcessGroup records a process group on disk, so that after a crash of
	// the agent the job's lane waits until the group is gone. If it fails, the
	// caller must kill the group.
	TrackProcessGroup(pgid int) error
}

// Result is what a command reports.
type Result struct {
	// ExitCode fails the job if it is not 0.
	ExitCode int
	// Summary is one line for a person.
	Summary string
	// Changed says that the command modified the host.
	Changed   bool
	Artifacts []*agentv1.Artifact
	// Data is a JSON object of findings for a program, or nil.
	Data json.RawMessage
	// UnchangedIfStopped says that a stopped command has left the host as it was. Without it, a changing command
	// that was stopped is reported as changed, because nobody knows how far it came.
	UnchangedIfStopped bool
}

// InvalidArg returns the ERR_INVALID_ARGS for a field that a schema cannot judge.
// Any other error from Run is reported as ERR_EXECUTION_FAILED.
func InvalidArg(field, format string, args ...any) error { return fault.Field(field, format, args...) }

// Host tells the agent about the machine that its commands run on.
type Host interface {
	// Describe reports the fingerprint, capabilities, facts, sites and
	// certificates. It is called before each heartbeat and after each changing
	// command, and the caller owns the result.
	Describe(ctx context.Context) *agentv1.Host
	// Status reports the present load, and the state of each service.
	Status(ctx context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState)
}

// Recoverer is a Host that can repair what a crash left half done. The agent calls Recover once, after it has
// locked its state folder and before it runs a job.
type Recoverer interface {
	Recover(ctx context.Context) error
}
