// Package cluster tests the built programs where several gateways share a Redis,
// and where a store is lost, copied or kept small.
package cluster

import (
	"context"
	"flag"
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet/liveness"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

const (
	queued    = apiv1.JobState_JOB_STATE_QUEUED
	running   = apiv1.JobState_JOB_STATE_RUNNING
	succeeded = apiv1.JobState_JOB_STATE_SUCCEEDED
	cancelled = apiv1.JobState_JOB_STATE_CANCELLED
	expired   = apiv1.JobState_JOB_STATE_EXPIRED
	unknown   = apiv1.JobState_JOB_STATE_UNKNOWN

	online  = apiv1.AgentState_AGENT_STATE_ONLINE
	offline = apiv1.AgentState_AGENT_STATE_OFFLINE

	anyPort = "127.0.0.1:0"

	heartbeat = time.Second
	// pastOffline is how long a fault lasts that would show in presence, if it were
	// held against the agents.
	pastOffline = (liveness.MissedForOffline + 2) * heartbeat
)

// TestMain runs more tests at once than there may be cores, since they mostly wait
// for clocks. The command line still has the last word.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "5"); err != nil {
		panic(err)
	}
	m.Run()
}

// fastHeartbeat is for the tests of presence.
func fastHeartbeat() harness.Option { return harness.Flags("--heartbeat", heartbeat.String()) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// gateways starts n gateways on one Redis, and waits until each knows of all.
func gateways(t *testing.T, n int, url string, options ...harness.Option) []*harness.Gateway {
	t.Helper()
	all := []*harness.Gateway{harness.Start(t, append(options, harness.Store(url))...)}
	for len(all) < n {
		all = append(all, all[0].Peer())
	}
	for _, g := range all {
		awaitMembers(t, g, n)
	}
	return all
}

// members is the gateways that g takes to be alive, itself first.
func members(t *testing.T, g *harness.Gateway) []*apiv1.Gateway {
	t.Helper()
	list, err := g.Client.Admin.ListGateways(g.Context(), new(apiv1.ListGatewaysRequest))
	check(t, err)
	return list.GetGateways()
}

func awaitMembers(t *testing.T, g *harness.Gateway, n int) {
	t.Helper()
	g.Process.Await(fmt.Sprintf("a gateway to count %d gateways", n), func() bool { return len(members(t, g)) == n })
}

func idOf(t *testing.T, g *harness.Gateway) string {
	t.Helper()
	return members(t, g)[0].GetId()
}

func connections(t *testing.T, g *harness.Gateway) int {
	t.Helper()
	return int(members(t, g)[0].GetConnections())
}

func awaitOn(t *testing.T, g *harness.Gateway, name string) {
	t.Helper()
	id := idOf(t, g)
	g.AwaitAgent(name, func(a *apiv1.Agent) bool { return a.GetConnected() && a.GetGatewayId() == id })
}

func agentAddrs(all []*harness.Gateway) (addrs []string) {
	for _, g := range all {
		addrs = append(addrs, g.AgentAddr)
	}
	return addrs
}

// roaming enrols an agent that knows every gateway.
func roaming(all []*harness.Gateway, name string) *harness.Agent {
	return all[0].Agent(name, harness.Flags("--gateway", strings.Join(agentAddrs(all), ",")))
}

// libraryAgents enrols n agents, which run in this process and know every gateway.
func libraryAgents(all []*harness.Gateway, n int) []*harness.LibraryAgent {
	return all[0].LibraryAgents(n, func(_ int, c *agent.Config) { c.Gateways = agentAddrs(all) })
}

func ping(name string) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{ServerId: name, Type: "PING"}
}

// marking is a job that tells the witness of its start, under its idempotency key,
// and then runs the other commands.
func marking(a *harness.Agent, w *harness.Witness, key string, then ...string) *apiv1.EnqueueJobRequest {
	req := a.Shell(strings.Join(append([]string{w.Mark(key)}, then...), "; "))
	req.IdempotencyKey = key
	return req
}

func run(t *testing.T, g *harness.Gateway, req *apiv1.EnqueueJobRequest) *apiv1.Job {
	t.Helper()
	return g.Await(g.Enqueue(req).GetId(), succeeded)
}

func awaitMark(t *testing.T, w *harness.Witness, word string) {
	t.Helper()
	testbed.Eventually(t, "a command to note "+word, func() bool { return w.Count(word) > 0 })
}

func wantOnce(t *testing.T, w *harness.Witness, keys ...string) {
	t.Helper()
	for _, key := range keys {
		if n := w.Count(key); n != 1 {
			t.Errorf("job %s started %d times", key, n)
		}
	}
}

// gate is a shell command that waits until open is called, or the test has ended.
func gate(t *testing.T) (wait string, open func()) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "closed")
	check(t, os.WriteFile(path, nil, 0o600))
	return fmt.Sprintf("while [ -e '%s' ]; do sleep 0.1; done", path), func() { check(t, os.Remove(path)) }
}

// follow reads a stream in the background, as a backend would. The stream must end
// with the test's context.
func follow[M any](t *testing.T, stream iter.Seq2[M, error]) (next func() M) {
	messages := make(chan M, 1000)
	var reader sync.WaitGroup
	t.Cleanup(reader.Wait)
	reader.Go(func() {
		for m, err := range stream {
			if err == nil {
				messages <- m
			} else if t.Context().Err() == nil {
				t.Errorf("a stream ended: %v", err)
			}
		}
	})
	return func() M {
		t.Helper()
		testbed.Eventually(t, "a stream's next message", func() bool { return len(messages) > 0 })
		return <-messages
	}
}

func events(g *harness.Gateway, types ...string) []*apiv1.Event {
	return g.Events(&apiv1.EventFilter{Types: types})
}

func wantNobodyWasOffline(t *testing.T, g *harness.Gateway) {
	t.Helper()
	for _, e := range events(g, audit.AgentStateChanged) {
		if e.GetAgentState() == offline {
			t.Errorf("%s was marked offline at %s", e.GetDetails()["name"], e.GetTime().AsTime())
		}
	}
}

// awaitHeartbeats lets as much time pass, by an agent's own pulse, as would make a
// silent one offline.
func awaitHeartbeats(t *testing.T, g *harness.Gateway, name string) {
	t.Helper()
	left := int(pastOffline / heartbeat)
	for _, err := range g.Client.WatchStatus(g.Context(), &apiv1.WatchStatusRequest{Name: name}) {
		check(t, err)
		if left--; left == 0 {
			return
		}
	}
}

func auditStatus(t *testing.T, g *harness.Gateway) *apiv1.AuditStatus {
	t.Helper()
	status, err := g.Client.Audit.GetAuditStatus(g.Context(), new(apiv1.GetAuditStatusRequest))
	check(t, err)
	return status
}

// export seals the log, and returns the path of its export.
func export(t *testing.T, g *harness.Gateway) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "audit.jsonl")
	wantExit(t, g.CLI("audit", "export", "--out", path), 0)
	return path
}

// wantExit checks how a program ended, and what it said on either stream.
func wantExit(t *testing.T, r harness.Result, code int, words ...string) {
	t.Helper()
	said := r.Stdout + r.Stderr
	if r.Code != code || slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(said, word) }) {
		t.Fatalf("want exit code %d and the words %q, got %d:\n%s", code, words, r.Code, said)
	}
}

// clientWithoutRetry is a client of g that tries each call once.
func clientWithoutRetry(t *testing.T, g *harness.Gateway) *client.Client {
	t.Helper()
	profile, err := client.LoadProfile(g.Profile)
	check(t, err)
	c, err := client.New(profile, client.WithRetry(0), client.WithResume(0))
	check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// load is a backend that keeps each agent busy. It takes the gateways in turn, as a
// load balancer would, and repeats a call that fails under the same key.
type load struct {
	t       *testing.T
	witness *harness.Witness
	clients []*client.Client
	stop    atomic.Bool
	workers sync.WaitGroup

	mu   sync.Mutex // guards done
	done []*apiv1.Job
}

func startLoad(t *testing.T, all []*harness.Gateway, agents ...*harness.Agent) *load {
	t.Helper()
	l := &load{t: t, witness: harness.NewWitness(t)}
	for _, g := range all {
		l.clients = append(l.clients, clientWithoutRetry(t, g))
	}
	t.Cleanup(l.workers.Wait)
	for _, a := range agents {
		l.workers.Go(func() {
			for i := 0; !l.stop.Load() && t.Context().Err() == nil; i++ {
				l.run(marking(a, l.witness, fmt.Sprintf("%s-%d", a.Name, i), "sleep 0.05"), i)
			}
		})
	}
	l.awaitMore()
	return l
}

func (l *load) run(req *apiv1.EnqueueJobRequest, turn int) {
	ctx, cancel := context.WithTimeout(l.t.Context(), testbed.Timeout)
	defer cancel()
	for id := ""; ; turn++ {
		c := l.clients[turn%len(l.clients)]
		var job *apiv1.Job
		var err error
		if id == "" {
			job, err = c.Enqueue(ctx, req)
		} else {
			job, err = c.Wait(ctx, id) // once acknowledged, it must never be sent again
		}
		switch {
		case l.t.Context().Err() != nil:
			return
		case err == nil && client.Settled(job):
			l.mu.Lock()
			l.done = append(l.done, job)
			l.mu.Unlock()
			return
		case err == nil:
			id = job.GetId()
		case !fault.IsRetryable(err) || ctx.Err() != nil:
			l.t.Errorf("job %s: %v", req.GetIdempotencyKey(), err)
			l.stop.Store(true)
			return
		default:
			time.Sleep(20 * time.Millisecond)
		}
	}
}

func (l *load) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.done)
}

// awaitMore waits until some more jobs have ended.
func (l *load) awaitMore() {
	l.t.Helper()
	want := l.count() + 10
	testbed.Eventually(l.t, "more jobs to end", func() bool { return l.count() >= want || l.stop.Load() })
}

// finish ends the load, and checks that each job started once and succeeded.
func (l *load) finish() {
	l.t.Helper()
	l.stop.Store(true)
	l.workers.Wait()
	for _, job := range l.done {
		if err := client.Outcome(job); err != nil {
			l.t.Errorf("job %s: %v", job.GetIdempotencyKey(), err)
		}
		wantOnce(l.t, l.witness, job.GetIdempotencyKey())
	}
	l.t.Logf("%d jobs", len(l.done))
}
