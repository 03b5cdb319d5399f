package engine

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestLanesThatWaitHoldUpNoOther(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		first, h := enrol(t, s, "away").enqueue(&apiv1.EnqueueJobRequest{Type: "PING"}), enrol(t, s, "web")
		for i := range jobsPerCommit + 1 {
			h.enqueue(&apiv1.EnqueueJobRequest{Type: "PING", Lane: fmt.Sprint(i), After: first})
		}
		free := h.enqueue(&apiv1.EnqueueJobRequest{Type: "PING"})
		if h.connect(); len(h.requests) != 1 || h.requests[0].GetJobId() != free {
			t.Errorf("the agent got %v", h.requests)
		}
	})
}

func TestReadsThatWaitForOtherJobsHoldNoLane(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	withService(t, func(t *testing.T, s *Service) {
		away, h := enrol(t, s, "away"), enrol(t, s, "web")
		h.connect()
		var predecessors, followers []string
		for range Lanes + 1 {
			predecessors = append(predecessors, away.enqueue(&apiv1.EnqueueJobRequest{Type: "PING"}))
			followers = append(followers, h.enqueue(&apiv1.EnqueueJobRequest{Type: "PING", After: predecessors[len(predecessors)-1]}))
		}
		h.spy().onScan = func() { t.Error("the waiting jobs were read") }
		h.wantSent(h.enqueue(h.shell()), h.enqueue(h.request("PING", "")))
		h.spy().onScan = nil

		away.connect()
		away.succeed(predecessors[3])
		must(0, s.sweeper.visit(t.Context(), followers[3]))
		h.wantSent(followers[3])
	})
}

func TestJobsTooLargeForOneCommitAreRestoredAndSent(t *testing.T) {
	if testing.Short() {
		t.Skip("writes some hundred megabytes")
	}
	withService(t, func(t *testing.T, s *Service) {
		// Args with a secret are stored twice: in the order, and sealed.
		const size, n = wirelimit.ArgsBytes - 1024, store.CommitBytes/(2*wirelimit.ArgsBytes) + 1
		h, ctx := enrol(t, s, "web"), t.Context()
		server := fleet.Server{TenantID: operator.TenantID, ID: h.identity.ServerID}
		must(0, store.Update(ctx, s.Store, server.Partition(), func(tx *store.Txn) error {
			agent := must(s.Fleet.Record(ctx, server.TenantID, server.ID))
			agent.CustomCommands = []*agentv1.CommandSpec{{
				Type: "LOAD", ReadOnly: true, SchemaJson: `{"type": "object", "properties": {"pin": {"type": "string", "writeOnly": true}}}`,
			}}
			tx.Save(server.Key(), agent)
			return nil
		}))
		for i := range n {
			h.enqueue(&apiv1.EnqueueJobRequest{Type: "LOAD", Lane: fmt.Sprint(i), ArgsJson: `{"pin":"1234","text":"` + strings.Repeat("x", size) + `"}`})
		}
		if doubted := must(s.MarkRestored(ctx, time.Now(), false)); doubted != n {
			t.Fatalf("%d of %d jobs are in doubt", doubted, n)
		}
		if h.connect(); len(h.requests) != n {
			t.Errorf("%d of %d jobs were sent", len(h.requests), n)
		}
	})
}

func TestSecretsDoNotFollowARecordToAnotherServer(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		meant, other, ctx := enrol(t, s, "db"), enrol(t, s, "web"), t.Context()
		id := meant.enqueue(&apiv1.EnqueueJobRequest{Type: "SHELL", ArgsJson: `{"command": "cat", "stdin": "hunter2"}`})
		record := must(readJob(ctx, s.Store, id))
		record.Job.ServerId, record.Job.State, record.AgentId, record.CmdId = other.identity.ServerID, lifecycle.Dispatched, other.identity.AgentID, "copy"
		server := serverOf(record)
		if meant.connect(); len(meant.requests) != 1 || !strings.Contains(meant.requests[0].GetSecrets().GetArgsJson(), "hunter2") {
			t.Fatalf("its own server got %v", meant.requests)
		}
		must(0, store.Update(ctx, s.Store, server.Partition(), func(tx *store.Txn) error {
			tx.Save(jobKey(id), record)
			tx.Save(queueKey(server), &recordv1.Queue{Lanes: []*recordv1.Lane{{Name: changeLane, Active: []*recordv1.Attempt{{JobId: id, CmdId: "copy"}}}}})
			return nil
		}))
		if other.connect(); len(other.requests) > 0 {
			t.Errorf("another server got %v", other.requests)
		}
		meant.repair() // The copy has no index entries.
		other.repair()
	})
}

func TestAHostCannotTakeOverARemovedServersIDAsItsName(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		id := enrol(t, s, "db").identity.ServerID
		enrol(t, s, id)
		must(s.Fleet.Decommission(t.Context(), Caller(operator), "db"))
		if job, err := s.Enqueue(t.Context(), operator, &apiv1.EnqueueJobRequest{ServerId: id, Type: "PING"}); !fault.Is(err, fault.NotFound) {
			t.Errorf("got %v, %v", job, err)
		}
	})
}

func TestACallThatPanicsDoesNotBlockItsServer(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h := enrol(t, s, "web")
		func() {
			defer func() { _ = recover() }()
			_ = s.queues.update(t.Context(), fleet.Server{TenantID: operator.TenantID, ID: h.identity.ServerID}, nil)
			t.Error("a nil function was called with no panic")
		}()
		h.enqueue(&apiv1.EnqueueJobRequest{Type: "PING"})
	})
}

func TestALaneRunsItsJobsOneAtATimeInOrder(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		first, second, third := h.enqueue(h.shell()), h.enqueue(h.shell()), h.enqueue(h.shell())
		req := h.shell()
		req.Lane = "other"
		other := h.enqueue(req)
		h.wantSent(first, other)
		h.succeed(other)
		h.wantSent()
		h.succeed(first)
		h.wantSent(second)
		h.succeed(second)
		h.wantSent(third)
	})
}

func TestReadsRunInParallelUpToTheLimit(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		h.wantSent(h.enqueue(h.shell()))
		var reads []string
		for range ParallelReads + 1 {
			reads = append(reads, h.enqueue(h.request("PING", "")))
		}
		h.wantSent(reads[:ParallelReads]...)
		h.succeed(reads[3])
		h.wantSent(reads[ParallelReads])
	})
}

func TestOnlyOneStartIsGranted(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id, waiting := h.enqueue(h.shell()), h.enqueue(h.shell())
		if h.start(waiting, 1) || h.start(uuid.NewString(), 1) {
			t.Error("a job that was never sent may start")
		}
		if first, repeated := h.start(id, 1), h.start(id, 1); !first || !repeated {
			t.Errorf("the first start: %t, and its repeat: %t", first, repeated)
		}
		if h.connect(); h.start(id, 2) {
			t.Error("a second start was granted")
		}
		h.wantState(lifecycle.Unknown, id)
	})
}

func TestNothingIsSentBeforeItsCommit(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		h.wantSent(id)
		h.spy().onCommit = func(store.Commit) error { return errStoreDown }
		expect.Fault(t, h.link.Handle(t.Context(), []Report{{Message: startRequest(id, 1)}}), fault.Unavailable, "down")
		expect.Fault(t, expect.Err(h.Enqueue(t.Context(), operator, h.request("PING", ""))), fault.Unavailable, "down")
		if h.wantSent(); len(h.decisions) > 0 {
			t.Errorf("the agent got %v", h.decisions)
		}
		h.wantState(lifecycle.Dispatched, id)
	})
}

func TestAConnectionThatLostItsClaimIsFencedOff(t *testing.T) {
	withHost(t, func(t *testing.T, old *host) {
		id := old.enqueue(old.shell())
		old.wantSent(id)
		// The agent connects to a second gateway, and the first is not told.
		current := &host{Service: must(New(old.Config)), presence: old.presence, t: t, identity: old.identity}
		current.connect()
		current.wantSent(id)

		if err := old.link.Handle(t.Context(), []Report{{Message: startRequest(id, 1)}}); err == nil || len(old.decisions) > 0 {
			t.Errorf("the old connection got %v and %v", err, old.decisions)
		}
		old.wantState(lifecycle.Queued, old.enqueue(old.request("PING", "")))
		if old.wantSent(); !current.start(id, 2) {
			t.Error("the current connection may not start the job")
		}
	})
}

func TestAJobWaitsForItsPredecessorOnAnotherServer(t *testing.T) {
	withHost(t, func(_ *testing.T, web *host) {
		defer web.runInBackground()()
		db := enrol(web.t, web.Service, "db")
		db.connect()
		good, bad := db.enqueue(db.shell()), db.enqueue(db.shell())
		after := func(id string) string {
			req := web.shell()
			req.After = id
			return web.enqueue(req)
		}
		afterGood, afterBad := after(good), after(bad)
		web.wantSent()
		db.succeed(good)
		synctest.Wait()
		web.wantSent(afterGood)
		db.cancel(bad)
		synctest.Wait()
		web.wantState(lifecycle.Cancelled, afterBad, after(bad))
	})
}

func TestAFollowerThatWasNotWokenFindsOutByItself(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		req := h.shell()
		req.After = h.enqueue(h.request("PING", ""))
		follower := h.enqueue(req)
		h.succeed(req.GetAfter())
		h.wantSent(req.GetAfter())
		if why := must(h.Explain(h.t.Context(), operator, follower)).GetExplanation(); !strings.Contains(why, "has ended (succeeded)") {
			h.t.Errorf("the follower's explanation is %q", why)
		}
		h.pass(time.Minute + time.Second)
		h.wantSent(follower)
	})
}
