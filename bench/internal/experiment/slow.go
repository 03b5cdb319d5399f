package experiment

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/yakgate/yakgate/bench/internal/callers"
	"github.com/yakgate/yakgate/bench/internal/product"
)

// Each slow agent is first sent blockingJobs jobs of blockingBytes, each in its own lane. That is several times
// the agent's flow-control window, so the gateway's writes to it block.
const (
	blockingJobs  = 8
	blockingBytes = 256 << 10
)

// slowAgent compares the latency of the other agents with and without a tenth of the agents frozen. That tenth
// gets its share of the jobs in both cases, but no timed caller waits for those jobs.
func (r *run) slowAgent(ctx context.Context) error {
	f, err := r.newFleet(ctx, "", r.Agents)
	if err != nil {
		return err
	}
	others := r.Agents - r.Agents/10
	f.PerProcess = others
	if _, err := f.Connect(ctx, product.DialLimit); err != nil {
		return err
	}
	keys := []string{"all_reading.p99_ms", "some_stalled.p99_ms"}
	err = runRounds(r.Rounds, len(keys), func(i int) error {
		p99, err := r.measureOthers(ctx, f, others, i == 1)
		r.Add(keys[i], 1e3*p99)
		return err
	})
	r.Divide("slow_agent", keys[1], keys[0])
	return errors.Join(err, f.Check())
}

// measureOthers returns the p99, in seconds, of jobs on the agents numbered below others. If stall is set,
// the remaining agents are frozen meanwhile.
func (r *run) measureOthers(ctx context.Context, f *product.Fleet, others int, stall bool) (p99 float64, _ error) {
	var mu sync.Mutex // guards unawaited
	var unawaited []string
	enqueue := func(ctx context.Context, n int, lane, args string) error {
		req := f.Request(others+n%(r.Agents-others), product.Change)
		req.Lane = lane
		req.ArgsJson = args
		job, err := f.Client(n).Enqueue(ctx, req)
		mu.Lock()
		defer mu.Unlock()
		unawaited = append(unawaited, job.GetId())
		return err
	}

	slow := f.Generators[1]
	if stall {
		slow.Signal(syscall.SIGSTOP)
		defer slow.Signal(syscall.SIGCONT)
		large := `{"text":"` + strings.Repeat("x", blockingBytes) + `"}`
		if _, err := callers.Times(ctx, blockingJobs*(r.Agents-others), 1, func(ctx context.Context, n int) error {
			return enqueue(ctx, n, "clog-"+strconv.Itoa(n), large)
		}); err != nil {
			return 0, err
		}
	}
	// One caller in ten sends to the slow agents, at the pace of the others' jobs.
	due := make(chan int, r.Callers)
	sent := make(chan error, 1)
	go func() {
		_, err := callers.While(ctx, func(int) bool { _, more := <-due; return more }, max(r.Callers/10, 1),
			func(ctx context.Context, n int) error { return enqueue(ctx, n, "", "") })
		sent <- err
	}()
	result, err := callers.For(ctx, r.LoadTime, r.Callers, func(ctx context.Context, n int) error {
		if n%9 == 0 {
			select {
			case due <- n:
			default:
			}
		}
		_, err := f.Run(ctx, n%others, product.Change)
		return err
	})
	close(due)
	slow.Signal(syscall.SIGCONT)
	if err := errors.Join(err, <-sent); err != nil {
		return 0, err
	}
	_, err = callers.Times(ctx, len(unawaited), 1, func(ctx context.Context, n int) error {
		return f.Wait(ctx, unawaited[n])
	})
	return result.Quantile(0.99), err
}
