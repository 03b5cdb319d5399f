package chaos

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	// followTimeout is how long a client follows one job. It is less than a job's timeout,
	// so a job that only its timeout would move on counts as lost.
	followTimeout = 4 * time.Minute
	// longPoll is how long one call waits for a job to end.
	longPoll = 4 * time.Second
)

// load is clients that each send a burst of jobs to one agent, follow them to their
// ends, and begin again.
type load struct {
	ended   atomic.Int64
	stopped atomic.Bool
	clients sync.WaitGroup
}

func (s *site) startLoad(p plan) *load {
	l := new(load)
	s.t.Cleanup(l.stop)
	for i := range p.clientsEach * len(s.serverIDs) {
		random := rand.New(rand.NewPCG(p.seed, uint64(i)))
		l.clients.Go(func() {
			for n := 0; !l.stopped.Load(); time.Sleep(p.rest) {
				var sending sync.WaitGroup
				callers, gateway := make([]*caller, p.burst), random.IntN(len(s.gateways))
				for j := range callers {
					n++
					c := s.caller(s.serverIDs[i%len(s.serverIDs)], fmt.Sprintf("job-%d-%d", i, n), random.Uint64())
					callers[j], c.at = c, gateway
					// Jobs share lanes, so some wait in the queue behind others.
					lane, takes := fmt.Sprint("lane-", random.IntN(2*p.burst)), time.Duration(random.IntN(20))*time.Millisecond
					sending.Go(func() { c.send(lane, takes) })
				}
				sending.Wait()
				for _, c := range callers {
					c.at = gateway
					c.follow()
					gateway = c.at
					l.ended.Add(1)
				}
			}
		})
	}
	return l
}

// stop lets each client finish its job.
func (l *load) stop() {
	l.stopped.Store(true)
	l.clients.Wait()
}

// caller is a backend with one job. It turns to another gateway after each failure.
type caller struct {
	*site
	submission
	random   *rand.Rand
	at       int
	deadline time.Time
	request  *apiv1.EnqueueJobRequest
	// job is the last answer, or nil once the caller has given up.
	job *apiv1.Job
}

func (s *site) caller(serverID, key string, seed uint64) *caller {
	return &caller{
		site: s, submission: submission{key: key, serverID: serverID},
		random: rand.New(rand.NewPCG(seed, 0)), deadline: time.Now().Add(followTimeout),
	}
}

func (c *caller) run(takes time.Duration) {
	c.send("", takes)
	c.follow()
}

func (c *caller) send(lane string, takes time.Duration) {
	c.request = &apiv1.EnqueueJobRequest{
		ServerId: c.serverID, Type: "MARK", IdempotencyKey: c.key, Lane: lane,
		ArgsJson: fmt.Sprintf(`{"word": %q, "millis": %d}`, c.key, takes.Milliseconds()),
	}
	c.ask(true)
}

// follow waits for the job's end, and puts every answer in the history.
func (c *caller) follow() {
	// One caller in ten acts as if it had missed the first answer, and asks another
	// gateway, while the job runs or after.
	for repeats := c.random.IntN(10) == 0; c.job != nil && (repeats || !client.Settled(c.job)); {
		now := repeats && (client.Settled(c.job) || c.random.IntN(2) == 0)
		if now {
			repeats, c.at = false, (c.at+1)%len(c.gateways)
		}
		c.ask(now)
	}
	c.record(func(h *history) { h.submissions = append(h.submissions, new(c.submission)) })
}

// ask enqueues the job or waits for it, again and again until there is an answer, a
// final refusal, or no time left.
func (c *caller) ask(enqueue bool) {
	wait := &apiv1.WaitJobRequest{Id: c.job.GetId(), Timeout: durationpb.New(longPoll)}
	for timeout := longPoll + 2*time.Second; ; timeout += time.Second / 4 {
		ctx, cancel := context.WithTimeout(c.t.Context(), timeout)
		var err error
		if via := c.gateways[c.at].caller; enqueue {
			c.job, err = via.Enqueue(ctx, c.request)
		} else {
			c.job, err = via.Jobs.WaitJob(ctx, wait)
		}
		cancel()
		if err == nil {
			c.answers = append(c.answers, answer{time.Now(), c.job.GetId(), c.job.GetState(), enqueue})
			if client.Settled(c.job) || time.Now().Before(c.deadline) {
				return
			}
			err = fmt.Errorf("it has not ended within %s", followTimeout)
		}
		if time.Now().After(c.deadline) || !fault.IsRetryable(err) && !fault.Is(err, fault.Timeout) {
			c.job, c.failure = nil, err
			return
		}
		c.retries++
		c.at = (c.at + 1) % len(c.gateways)
		time.Sleep(time.Duration(50+c.random.IntN(100*min(c.retries, 20))) * time.Millisecond)
	}
}
