package cluster

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestWhileRedisIsUnreachableStreamsAndCommandsGoOnAndEverythingCatchesUp(t *testing.T) {
	t.Parallel()
	for name, fail := range map[string]func(*testbed.RedisServer) (mend func()){
		"killed": func(r *testbed.RedisServer) func() { r.Kill(); return r.Restart },
		"frozen": func(r *testbed.RedisServer) func() { r.Pause(); return r.Resume },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, w := testbed.Redis(t, "--appendonly", "yes", "--appendfsync", "always"), harness.NewWitness(t)
			all := gateways(t, 2, r.URL, fastHeartbeat())
			g, a := all[0], roaming(all, "web")
			wait, open := gate(t)
			across := g.Enqueue(marking(a, w, "across", wait, "echo meanwhile", w.Mark("ended")))
			behind := g.Enqueue(marking(a, w, "behind"))
			awaitMark(t, w, "across")
			updates := follow(t, g.Client.WatchJob(t.Context(), &apiv1.WatchJobRequest{Id: across.GetId()}))
			starts := follow(t, g.Client.WatchEvents(t.Context(), &apiv1.WatchEventsRequest{
				Filter: &apiv1.EventFilter{Types: []string{audit.JobStarted}},
			}))
			updates()
			starts()

			mend := fail(r)
			for _, g := range all {
				g.Process.Await("/readyz to name the Redis that is unreachable", func() bool {
					status, why := g.Ops("/readyz")
					return status == http.StatusServiceUnavailable && strings.Contains(why, r.Addr)
				})
				if status, _ := g.Ops("/healthz"); status != http.StatusOK {
					t.Errorf("/healthz answers %d, which would have the gateway restarted", status)
				}
				_, err := clientWithoutRetry(t, g).Enqueue(g.Context(), marking(a, w, "refused"))
				if !fault.IsRetryable(err) || !strings.Contains(err.Error(), r.Addr) {
					t.Errorf("an enqueue gave %v, want a retryable error that names Redis", err)
				}
			}
			open()
			awaitMark(t, w, "ended")
			time.Sleep(pastOffline)
			if strings.Contains(a.Log(), "lost the connection") {
				t.Error("the agent's stream did not stay up")
			}
			mend()

			for state := running; state != succeeded; {
				state = updates().GetJob().GetState()
			}
			if e := starts(); e.GetJobId() != behind.GetId() {
				t.Errorf("the event stream went on with %v", e)
			}
			if job := g.Await(across.GetId(), succeeded); job.GetResult().GetOutput() != "meanwhile\n" {
				t.Errorf("the output is %q", job.GetResult().GetOutput())
			}
			run(t, all[1], marking(a, w, "refused"))
			wantOnce(t, w, "across", "behind", "refused")
			wantNobodyWasOffline(t, g)
			g.Process.Await("the gateway to be ready", func() bool { status, _ := g.Ops("/readyz"); return status == http.StatusOK })
		})
	}
}

func TestAGatewayThatStartsBeforeRedisWaitsForIt(t *testing.T) {
	t.Parallel()
	r := testbed.Redis(t)
	r.Pause()
	g := testbed.Start(t, harness.Binary(t, "yakgate"), "serve", "--data-dir", t.TempDir(), "--store", r.URL,
		"--agent-listen", anyPort, "--api-listen", anyPort, "--ops-listen", anyPort)
	g.Await("the gateway to miss Redis", func() bool { return strings.Contains(g.Log(), r.Addr) })
	r.Resume()
	g.Await("the gateway to start", func() bool { return strings.Contains(g.Log(), "listening") })
}

func TestWritesFollowTheReplicaThatSentinelPromotes(t *testing.T) {
	t.Parallel()
	group := testbed.Sentinel(t)
	all := gateways(t, 2, group.URL, fastHeartbeat(), harness.Flags("--store-durability", "all"))
	a := roaming(all, "web")
	l := startLoad(t, all, a)
	group.Failover()
	l.awaitMore()
	l.finish()
	wantNobodyWasOffline(t, all[1])
}

func TestAStoreThatGoesBackStartsNothingTwiceAndTheLogReportsTheFork(t *testing.T) {
	t.Parallel()
	r, w := testbed.Redis(t), harness.NewWitness(t)
	all := gateways(t, 2, r.URL)
	g, a := all[1], all[0].Agent("web")
	wait, open := gate(t)
	wasRunning := g.Enqueue(marking(a, w, "was-running", wait))
	wasQueued := g.Enqueue(marking(a, w, "was-queued", "echo first time"))
	stillWait, stillOpen := gate(t)
	stillRuns := g.Enqueue(marking(a, w, "still-runs", stillWait))
	g.Await(wasRunning.GetId(), running)
	r.Do("save")

	open()
	g.Await(stillRuns.GetId(), running)
	forgotten := marking(a, w, "forgotten")
	forgotten.Lane = "other"
	run(t, g, forgotten)
	export(t, g)
	r.Restart()

	g.Await(wasRunning.GetId(), succeeded)
	if result := g.Await(wasQueued.GetId(), succeeded).GetResult(); !result.GetReplayed() {
		t.Errorf("the result is not marked as replayed: %v", result)
	}
	g.Await(stillRuns.GetId(), running)
	stillOpen()
	g.Await(stillRuns.GetId(), succeeded)
	run(t, g, forgotten)
	wantOnce(t, w, "was-running", "was-queued", "still-runs", "forgotten")

	for i, g := range all {
		g.Process.Await(fmt.Sprintf("gateway %d to show the fork", i), func() bool { return len(events(g, audit.LogForked)) > 0 })
		wantExit(t, g.CLI("audit", "verify", export(t, g)), 1, "the store went back in time")
	}
}
