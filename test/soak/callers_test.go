package soak

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/backoff"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// callerPause is the time between a well-behaved caller's jobs.
const callerPause = 50 * time.Millisecond

// caller is a well-behaved backend. It runs one job after another on the agent "steady", and never tries again.
type caller struct {
	name string
	run  func(context.Context) (*apiv1.Job, error)

	mu       sync.Mutex // guards the fields below
	finished int
	// failures and slowest cover the time since the last report.
	failures []error
	slowest  time.Duration
}

func (s *site) startCallers(t *testing.T, otherTenant *harness.Gateway) {
	key := func(g *harness.Gateway) string {
		return newKey(g, &apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_ENQUEUER}).GetSecret()
	}
	s.callers = []*caller{
		{name: "gRPC", run: overGRPC(s.As(key(s.Gateway)).Client)},
		{name: "REST", run: s.overREST(key(s.Gateway), false)},
		{name: "REST with a connection for each call", run: s.overREST(key(s.Gateway), true)},
		{name: "gRPC in another tenant", run: overGRPC(s.As(key(otherTenant)).Client)},
		{name: "REST in another tenant", run: s.overREST(key(otherTenant), false)},
	}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for _, c := range s.callers {
		running.Go(func() {
			for backoff.Sleep(t.Context(), callerPause) == nil {
				c.runJob(t.Context())
			}
		})
	}
}

func (c *caller) runJob(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, testbed.Timeout)
	defer cancel()
	began := time.Now()
	job, err := c.run(ctx)
	if err == nil {
		err = client.Outcome(job)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.slowest = max(c.slowest, time.Since(began))
	if err != nil {
		c.failures = append(c.failures, err)
		return
	}
	c.finished++
}

func (c *caller) progress() (finished int, failed bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.finished, len(c.failures) > 0
}

// report fails the test if the caller has had an error since the last report. It returns the longest job's time.
func (c *caller) report(t *testing.T) (slowest time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.failures) > 0 {
		t.Errorf("the caller %q had %d errors; the first was: %v", c.name, len(c.failures), c.failures[0])
	}
	slowest = c.slowest
	c.failures = nil
	c.slowest = 0
	return slowest
}

// awaitProgress waits until each caller has finished jobsPerHold more jobs, or has an error to report.
func (p *phase) awaitProgress() {
	p.Helper()
	before := map[*caller]int{}
	for _, c := range p.site.callers {
		before[c], _ = c.progress()
	}
	for _, c := range p.site.callers {
		testbed.Eventually(p, fmt.Sprintf("the caller %q to finish its jobs", c.name), func() bool {
			finished, failed := c.progress()
			return failed || finished >= before[c]+jobsPerHold
		})
	}
}

func overGRPC(c *client.Client) func(context.Context) (*apiv1.Job, error) {
	return func(ctx context.Context) (*apiv1.Job, error) {
		// The client's Run would hide a failed wait by waiting again.
		job, err := c.Enqueue(ctx, &apiv1.EnqueueJobRequest{ServerId: "steady", Type: "SHELL", ArgsJson: `{"command":"echo"}`})
		for err == nil && !client.Settled(job) {
			job, err = c.Jobs.WaitJob(ctx, &apiv1.WaitJobRequest{Id: job.GetId()})
		}
		return job, err
	}
}

func (s *site) overREST(key string, reconnect bool) func(context.Context) (*apiv1.Job, error) {
	transport := &http.Transport{TLSClientConfig: s.tls, DisableKeepAlives: reconnect}
	call := func(ctx context.Context, method, path, body string) (*apiv1.Job, error) {
		req, err := http.NewRequestWithContext(ctx, method, "https://"+s.APIAddr+path, strings.NewReader(body))
		if err != nil {
			return nil, err
		}
		req.Header.Set("Authorization", "Bearer "+key)
		reply, err := transport.RoundTrip(req)
		if err != nil {
			return nil, err
		}
		defer reply.Body.Close()
		text, err := io.ReadAll(reply.Body)
		if err != nil {
			return nil, err
		}
		if reply.StatusCode != http.StatusOK {
			return nil, fmt.Errorf("%s: %s", reply.Status, text)
		}
		job := new(apiv1.Job)
		return job, protojson.Unmarshal(text, job)
	}
	return func(ctx context.Context) (*apiv1.Job, error) {
		job, err := call(ctx, http.MethodPost, "/v1/jobs", `{"server_id": "steady", "type": "PING"}`)
		for err == nil && !client.Settled(job) {
			job, err = call(ctx, http.MethodGet, "/v1/jobs/"+job.GetId()+"/wait", "")
		}
		return job, err
	}
}
