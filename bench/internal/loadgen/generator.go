// Package loadgen runs many agents in a load generator, which is a child process that the benchmark controls over
// RPC. The generator counts the commands that really start, so that no figure depends on what the server under
// test reports.
package loadgen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"os"
	"time"

	"github.com/yakgate/yakgate/bench/internal/env"
)

// Role is the value of env.RoleVariable that makes this program a load generator.
const Role = "loadgen"

// Spec says which agents a load generator runs.
type Spec struct {
	// Kind names the system whose agents they are.
	Kind string
	// The generator runs Count agents, numbered from First.
	First, Count int
	// AtOnce is how many agents may be connecting at a time. Zero means no limit.
	AtOnce int
	// Addrs are the servers. Agent i dials number i modulo their count.
	Addrs []string
	// Dir is for the agents' files, or holds the keys that they share.
	Dir    string
	Token  string
	Signed bool
	// Profile names a file for a CPU profile that covers the generator from start to end.
	Profile string
}

// Generator is the benchmark's handle on a load generator process.
type Generator struct {
	*env.Process
	calls *rpc.Client
}

type pipes struct {
	io.Reader
	io.WriteCloser
}

// Start starts a load generator. It returns when every agent has its keys and is ready to dial.
func Start(ctx context.Context, e *env.Env, spec Spec) (*Generator, error) {
	cmd, err := env.Self(ctx, Role)
	if err != nil {
		return nil, err
	}
	childIn, out, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer childIn.Close()
	in, childOut, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer childOut.Close()
	e.Defer(func() { _ = errors.Join(in.Close(), out.Close()) })
	cmd.ExtraFiles = []*os.File{childIn, childOut}
	g := &Generator{calls: rpc.NewClient(pipes{in, out})}
	g.Process, err = e.Start("the "+spec.Kind+" agents", cmd)
	if err != nil {
		return nil, err
	}
	_ = childOut.Close() // so that reads from the pipe end when the process does
	_, err = call[bool](g, "Prepare", spec)
	return g, err
}

func call[Reply, Request any](g *Generator, method string, request Request) (reply Reply, err error) {
	err = g.calls.Call("Service."+method, request, &reply)
	return reply, g.WithLog(err)
}

// DialResult says how long the agents took to connect, and which server IDs they have.
type DialResult struct {
	// Took is from the first dial until the last agent was welcomed.
	Took      time.Duration
	ServerIDs []string
}

// Dial lets the agents dial, and returns when all are connected.
func (g *Generator) Dial() (DialResult, error) { return call[DialResult](g, "Dial", true) }

// Close ends the generator's process.
func (g *Generator) Close() {
	_, _ = call[bool](g, "EndProfile", true) // the process may have been killed already
	g.Kill()
}

// Starts counts the jobs whose command started, and the repeated starts among them.
type Starts struct{ Jobs, Repeats int }

// Check fails unless the generators' agents have started exactly as many jobs as callers have seen succeed, and
// none of them twice.
func Check(succeeded int, generators ...*Generator) error {
	var sum Starts
	for _, g := range generators {
		starts, err := call[Starts](g, "Starts", true)
		if err != nil {
			return err
		}
		sum.Jobs += starts.Jobs
		sum.Repeats += starts.Repeats
	}
	return sum.Check(succeeded)
}

// Check fails unless exactly the jobs that succeeded were started, each of them once.
func (starts Starts) Check(succeeded int) error {
	if starts.Jobs != succeeded || starts.Repeats > 0 {
		return fmt.Errorf("jobs were lost or repeated: callers saw %d succeed, and agents started %d, with %d second starts",
			succeeded, starts.Jobs, starts.Repeats)
	}
	return nil
}
