// Package supervisor runs a job's program under a process of its own, so that the program outlives the agent.
//
// A supervisor is the agent's binary, started again. It enforces the timeout, masks and numbers the output, and holds
// each event until the gateway has acknowledged it. Any run of the agent can follow it through a socket in the job's
// folder. If no agent takes the result, the supervisor syncs it to that folder and exits. Secrets reach a supervisor
// through a pipe, and are in no file.
//
// Only Linux has supervisors. Elsewhere a program runs as a child of the agent.
package supervisor

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
)

var (
	// ErrUnavailable says that no supervisor was started, and that the program has not run.
	ErrUnavailable = errors.New("the job cannot have a supervisor")
	// ErrLeft says that the agent is stopping, and has left the program to its next run.
	ErrLeft = errors.New("the agent has left the program running")
	// ErrLost says that the supervisor is gone, and has left no result that can be read.
	ErrLost = errors.New("the command's supervisor is gone, and left no result")
)

// Program is a job's program. Its output is the job's output.
type Program struct {
	// Name is what the job's summary calls the program.
	Name  string
	Argv  []string
	Env   []string
	Dir   string
	User  *process.User
	Stdin string
	// TempDir, if set, is deleted when the program has ended.
	TempDir string
}

// Job is a command.Job that can hand a program to a supervisor.
type Job interface {
	Supervise(ctx context.Context, p Program) (*Exit, error)
}

// Run runs a job's program to its end, under a supervisor if the job can have one. It must be the last thing that
// a command does, because an agent that adopts the program reports the same result without the command.
func Run(ctx context.Context, job command.Job, p Program) (command.Result, error) {
	if supervised, ok := job.(Job); ok {
		exit, err := supervised.Supervise(ctx, p)
		if err == nil {
			return exit.Result()
		}
		if !errors.Is(err, ErrUnavailable) {
			return command.Result{Changed: true}, err
		}
	}
	defer p.CleanUp()
	child := p.process()
	child.Stdout, child.Stderr, child.Track = job.Stdout(), job.Stderr(), job.TrackProcessGroup
	exitCode, err := process.Run(ctx, child)
	return resultOf(p.Name, exitCode, err)
}

func (p Program) process() process.Program {
	return process.Program{Argv: p.Argv, Env: p.Env, Dir: p.Dir, User: p.User, Stdin: p.Stdin}
}

// CleanUp deletes the program's temporary folder.
func (p Program) CleanUp() {
	if p.TempDir != "" {
		_ = os.RemoveAll(p.TempDir) // The system cleans its temporary folder in the end.
	}
}

func resultOf(name string, exitCode int, err error) (command.Result, error) {
	if err != nil {
		// A program that was killed has an exit code. One that never started has none, and changed nothing.
		return command.Result{ExitCode: exitCode, Changed: exitCode != 0, UnchangedIfStopped: exitCode == 0}, err
	}
	// The agent cannot tell what a program changed, so every run counts as a change.
	summary := fmt.Sprintf("%s exited with code %d", name, exitCode)
	return command.Result{ExitCode: exitCode, Changed: true, Summary: summary}, nil
}
