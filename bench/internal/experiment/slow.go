package experiment

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"github.com/yakgate/yakgate/bench/internal/load"
	"github.com/yakgate/yakgate/bench/internal/product"
)

// Each slow agent is first sent so many large jobs, in lanes of their own. That is
// several times its flow-control window, so the gateway's writer to it blocks.
const (
	cloggingJobs  = 8
	cloggingBytes = 256 << 10
)

// slowAgent freezes the load process of a tenth of the agents. They get their share
// of the jobs in either case, and no caller waits for those.
func (r *run) slowAgent(ctx context.Context) error {
	f, err := r.newFleet(ctx, "", r.Agents)
	if err != nil {
		return err
	}
	others := r.Agents - r.Agents/10
	f.PerProcess = others
	if _, err := f.Connect(ctx, product.Calmly); err != nil {
		return err
	}
	keys := []string{"all_reading.p99_ms", "some_stalled.p99_ms"}
	err = inTurns(r.Rounds, len(keys), func(i int) error {
		p99, err := r.besideSlow(ctx, f, others, i == 1)
		r.Add(keys[i], 1e3*p99)
		return err
	})
	r.Divide("slow_agent", keys[1], keys[0])
	return errors.Join(err, f.Check())
}

func (r *run) besideSlow(ctx context.Context, f *product.Fleet, others int, stall bool) (p99 float64, _ error) {
	var mu sync.Mutex // guards unawaited
	var unawaited []string
	enqueue := func(ctx context.Context, n int, lane, args string) error {
		req := f.Request(others+n%(r.Agents-others), product.Change)
		req.Lane, req.ArgsJson = lane, args
		job, err := f.Client(n).Enqueue(ctx, req)
		mu.Lock()
		defer mu.Unlock()
		unawaited = append(unawaited, job.GetId())
		return err
	}
	await := func() error {
		_, err := load.Times(ctx, len(unawaited), 1, func(ctx context.Context, n int) error { return f.Wait(ctx, unawaited[n]) })
		unawaited = nil
		return err
	}

	slow := f.Crowds[1]
	if stall {
		slow.Signal(syscall.SIGSTOP)
		defer slow.Signal(syscall.SIGCONT)
		large := `{"text":"` + strings.Repeat("x", cloggingBytes) + `"}`
		if _, err := load.Times(ctx, cloggingJobs*(r.Agents-others), 1, func(ctx context.Context, n int) error {
			return enqueue(ctx, n, "clog-"+strconv.Itoa(n), large)
		}); err != nil {
			return 0, err
		}
	}
	// One caller in ten sends to the slow agents, at the pace of the others' jobs.
	share, fed := make(chan int, r.Callers), make(chan error, 1)
	go func() {
		_, err := load.While(ctx, func(int) bool { _, more := <-share; return more }, max(r.Callers/10, 1),
			func(ctx context.Context, n int) error { return enqueue(ctx, n, "", "") })
		fed <- err
	}()
	result, err := load.For(ctx, r.Turn, r.Callers, func(ctx context.Context, n int) error {
		if n%9 == 0 {
			select {
			case share <- n:
			default:
			}
		}
		_, err := f.Run(ctx, n%others, product.Change)
		return err
	})
	close(share)
	slow.Signal(syscall.SIGCONT)
	if err := errors.Join(err, <-fed); err != nil {
		return 0, err
	}
	return result.Quantile(0.99), await()
}
