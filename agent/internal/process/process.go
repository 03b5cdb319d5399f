// Package process starts the programs that commands need. Each program gets a session of its own, and none of the
// agent's environment but its locale and time zone. It does not run until its process group has been recorded, and
// it is stopped together with its children.
package process

import (
	"cmp"
	"context"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/textcut"
)

// Path is the PATH that programs get.
const Path = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// Program is something to run.
type Program struct {
	Argv []string
	// Env is added to BaseEnv. Of two values for one name, the later counts.
	Env []string
	Dir string
	// User is nil for the agent's own.
	User  *User
	Stdin string
	// Stdout and Stderr are written from two goroutines. Nil discards.
	Stdout, Stderr io.Writer
	// Track, if set, is given the process group before the program runs. If
	// it fails, the program never runs.
	Track func(pgid int) error
	// Strays, if set, lists the program's live descendants, in whatever group. They are stopped with the group.
	Strays func() []Info
}

// StoppedError says that a program was ended because its context had ended. It wraps the context's error.
type StoppedError struct {
	// Signal is "SIGTERM" or "SIGKILL".
	Signal string
	cause  error
}

// Stopped returns the error of a program that a signal ended after its context was cancelled.
func Stopped(signal string) *StoppedError {
	return &StoppedError{Signal: signal, cause: context.Canceled}
}

func (e *StoppedError) Error() string { return "the program was ended by " + e.Signal }

func (e *StoppedError) Unwrap() error { return e.cause }

// BaseEnv is the environment that every program starts with.
func BaseEnv() []string {
	env := []string{"PATH=" + Path}
	for _, name := range []string{"LANG", "LC_ALL", "TZ"} {
		if value, ok := os.LookupEnv(name); ok {
			env = append(env, name+"="+value)
		}
	}
	return env
}

// Output runs a tool, and returns the end of what it printed, in at most keep bytes. A tool that was told to stop
// may exit with any code, so Output fails if ctx has ended.
func Output(ctx context.Context, argv []string, keep int) (output string, exitCode int, err error) {
	out := &tail{keep: keep + 1} // The extra byte shows that there was more, and whether a line ended there.
	exitCode, err = Run(ctx, Program{Argv: argv, Dir: "/", Stdout: out, Stderr: out})
	return strings.TrimSpace(string(textcut.Last(out.last, keep))), exitCode, cmp.Or(err, ctx.Err())
}

type tail struct {
	keep int
	mu   sync.Mutex // guards last
	last []byte
}

func (t *tail) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.last = append(t.last, p...)
	t.last = t.last[max(0, len(t.last)-t.keep):]
	return len(p), nil
}

// Await polls done, with a growing delay, until it is true, it fails, or the limit has passed. It reports whether
// done became true.
func Await(ctx context.Context, limit time.Duration, done func() (bool, error)) (bool, error) {
	deadline := time.Now().Add(limit)
	pause := backoff.Policy{First: 5 * time.Millisecond, Max: 250 * time.Millisecond}
	for tries := 1; ; tries++ {
		late := time.Now().After(deadline)
		if ok, err := done(); ok || err != nil || late {
			return ok, err
		}
		if err := pause.Wait(ctx, tries); err != nil {
			return false, err
		}
	}
}
