// Package crowd runs many agents in a load process, and steers it from the
// benchmark's own. The load process counts the commands that really start, so
// that no figure rests on a server's word.
package crowd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"os"
	"time"

	"github.com/yakgate/yakgate/bench/internal/lab"
)

// Role is the load process's role.
const Role = "crowd"

// Spec says which agents a load process runs.
type Spec struct {
	// Kind names the system whose agents they are.
	Kind string
	// They are numbered from First.
	First, Count int
	// AtOnce is how many may be connecting at a time. Zero is all.
	AtOnce int
	// Addrs are the servers. Agent i dials number i modulo their count.
	Addrs []string
	// Dir is for the agents' files, or holds the keys that they share.
	Dir    string
	Token  string
	Signed bool
	// Profile names a file for a CPU profile of the process's whole life.
	Profile string
}

// Crowd is a load process.
type Crowd struct {
	*lab.Process
	calls *rpc.Client
}

type pipes struct {
	io.Reader
	io.WriteCloser
}

// Start returns when every agent has its keys and is about to dial.
func Start(ctx context.Context, l *lab.Lab, spec Spec) (*Crowd, error) {
	cmd, err := lab.Self(ctx, Role)
	if err != nil {
		return nil, err
	}
	theirIn, out, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirIn.Close()
	in, theirOut, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirOut.Close()
	l.Defer(func() { _ = errors.Join(in.Close(), out.Close()) })
	cmd.ExtraFiles = []*os.File{theirIn, theirOut}
	c := &Crowd{calls: rpc.NewClient(pipes{in, out})}
	if c.Process, err = l.Start("the "+spec.Kind+" agents", cmd); err != nil {
		return nil, err
	}
	_ = theirOut.Close() // so that the process's end is the pipe's
	_, err = call[bool](c, "Prepare", spec)
	return c, err
}

func call[Reply, Request any](c *Crowd, method string, request Request) (reply Reply, err error) {
	err = c.calls.Call("Stage."+method, request, &reply)
	return reply, c.Blame(err)
}

// Arrival is how the agents connected.
type Arrival struct {
	// Took is from the first dial until the last agent was welcomed.
	Took      time.Duration
	ServerIDs []string
}

// Dial lets the agents dial, and returns when all are connected.
func (c *Crowd) Dial() (Arrival, error) { return call[Arrival](c, "Dial", true) }

// Close ends the load process.
func (c *Crowd) Close() {
	_, _ = call[bool](c, "EndProfile", true) // it may have been killed
	c.Kill()
}

// Tally counts starts of commands.
type Tally struct{ Jobs, Repeats int }

// Check fails unless the agents have started just as many jobs as callers have
// seen succeed, and none twice.
func Check(succeeded int, crowds ...*Crowd) error {
	var sum Tally
	for _, c := range crowds {
		t, err := call[Tally](c, "Tally", true)
		if err != nil {
			return err
		}
		sum.Jobs, sum.Repeats = sum.Jobs+t.Jobs, sum.Repeats+t.Repeats
	}
	return sum.Check(succeeded)
}

// Check is the package's Check, for a sum of tallies.
func (t Tally) Check(succeeded int) error {
	if t.Jobs != succeeded || t.Repeats > 0 {
		return fmt.Errorf("jobs were lost or repeated: callers saw %d succeed, and agents started %d, with %d second starts", succeeded, t.Jobs, t.Repeats)
	}
	return nil
}
