// Package commandtest runs a command in a test, with no agent and no gateway.
// Args are checked as the agent checks them.
package commandtest

import (
	"bytes"
	"context"
	"io"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
)

// The ID and the trace context of every Job.
const (
	JobID       = "7d0e2a52-3c1f-8b6e-9a41-5f2c8d1e6b30"
	Traceparent = "00-5b8aa5a2d2c872e8321cf37308d69df2-051581bf3cb55c13-01"
)

// Job is a command.Job that records what a command reports. The zero value is ready to use. Use a Job for one run only.
type Job struct {
	// Resume marks the run as one after a crash.
	Resume bool
	// OnStep is called as each step begins, on the command's goroutine.
	OnStep func(name string)
	// OnTrack is called where the agent would record a process group in its journal.
	OnTrack func(pgid int) error

	args           []byte
	mu             sync.Mutex // guards the fields below
	steps          []string
	stdout, stderr bytes.Buffer
}

// Find returns the command of a type.
func Find(t testing.TB, commands []command.Command, commandType string) command.Command {
	t.Helper()
	i := slices.IndexFunc(commands, func(c command.Command) bool { return c.Spec.Type == commandType })
	if i < 0 {
		t.Fatalf("there is no command %s", commandType)
	}
	return commands[i]
}

// Run runs a command with a fresh Job.
func Run(ctx context.Context, c command.Command, args string) (command.Result, error) {
	return new(Job).Run(ctx, c, args)
}

// Run checks the JSON args and runs the command as this job.
func (j *Job) Run(ctx context.Context, c command.Command, args string) (command.Result, error) {
	var err error
	j.args, err = commandspec.Canonical([]byte(args))
	if err != nil {
		return command.Result{}, err
	}
	if err := c.Spec.Check(j.args); err != nil {
		return command.Result{}, err
	}
	return c.Run(ctx, j)
}

// Crash runs a command until the first step for which at returns true, and blocks it there until the test ends. As in
// a real crash, the command runs no deferred call and releases no lock, so resume with a newly built command.
// Crash reports whether the step was reached.
func Crash(t testing.TB, c command.Command, args string, at func(step string) bool) bool {
	ctx := t.Context()
	frozen, done := make(chan struct{}), make(chan struct{})
	job := &Job{OnStep: func(name string) {
		if ctx.Err() == nil && at(name) {
			close(frozen)
			<-ctx.Done()
			runtime.Goexit()
		}
	}}
	go func() {
		defer close(done)
		if _, err := job.Run(ctx, c, args); err != nil {
			t.Logf("%s ended before the crash: %v", c.Spec.Type, err)
		}
	}()
	t.Cleanup(func() { <-done })
	select {
	case <-frozen:
		return true
	case <-done:
		return false
	}
}

// Steps lists the names of the steps so far.
func (j *Job) Steps() []string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return slices.Clone(j.steps)
}

// Output is what the command has written so far.
func (j *Job) Output() (stdout, stderr string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.stdout.String(), j.stderr.String()
}

func (j *Job) ID() string          { return JobID }
func (j *Job) Args() []byte        { return j.args }
func (j *Job) Resumed() bool       { return j.Resume }
func (j *Job) Traceparent() string { return Traceparent }
func (j *Job) Stdout() io.Writer   { return lockedWriter{&j.mu, &j.stdout} }
func (j *Job) Stderr() io.Writer   { return lockedWriter{&j.mu, &j.stderr} }

func (j *Job) Step(name, _ string) {
	j.mu.Lock()
	j.steps = append(j.steps, name)
	j.mu.Unlock()
	if j.OnStep != nil {
		j.OnStep(name)
	}
}

func (j *Job) TrackProcessGroup(pgid int) error {
	if j.OnTrack == nil {
		return nil
	}
	return j.OnTrack(pgid)
}

type lockedWriter struct {
	mu *sync.Mutex
	to io.Writer
}

func (w lockedWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.to.Write(p)
}
