package engine

import (
	"crypto/x509"
	"fmt"
	"math/big"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var operator = access.System(uuid.NewString())

// withService runs a test on a real store and a clock that stands still.
func withService(t *testing.T, test func(*testing.T, *Service)) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		must(keyring.Init(dir))
		db := must(boltstore.Open(filepath.Join(dir, "store.db")))
		defer db.Close()
		test(t, must(New(Config{Store: db, Fleet: fleet.NewDirectory(db, nil), Keys: must(keyring.Open(dir, nil))})))
	})
}

// host is an agent that has never run anything, and starts nothing.
type host struct {
	*Service
	presence *fleet.Presence
	t        *testing.T
	identity signing.Identity
	requests []*agentv1.CommandRequest
	answers  []Report
	woken    bool
	link     *Link
}

func enrol(t *testing.T, s *Service, name string) *host {
	h := &host{Service: s, presence: fleettest.New(s.Store).Presence, t: t, identity: signing.Identity{TenantID: operator.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()}}
	must(0, s.Fleet.Register(t.Context(), fleet.Registration{Identity: h.identity, Name: name}))
	return h
}

func (h *host) Busy() bool { return false }
func (h *host) Wake()      { h.woken = true }

func (h *host) Send(_ agentv1.EventType, m frames.Message, _ string) {
	switch m := m.(type) {
	case *agentv1.CommandRequest:
		h.requests = append(h.requests, m)
	case *agentv1.JournalInquiry:
		answer := &agentv1.JournalAnswer{Started: map[string]bool{}}
		for id := range m.GetKeys() {
			answer.Started[id] = false
		}
		h.answers, h.woken = append(h.answers, Report{Message: answer}), true
	}
}

// connect returns when the gateway has nothing more to send.
func (h *host) connect() {
	h.t.Helper()
	h.link = h.Attach(must(h.presence.Connect(h.t.Context(), fleet.Connection{
		Identity: h.identity, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)},
		Hello: &agentv1.AgentHello{InstanceId: "one"}, SentAt: time.Now(), End: func(error) {},
	})), nil, h)
	for range 100 {
		reports := h.answers
		h.answers, h.woken = nil, false
		if must(0, h.link.Handle(h.t.Context(), reports)); !h.woken {
			return
		}
	}
	h.t.Fatal("the connection is woken without end")
}

func (h *host) enqueue(req *apiv1.EnqueueJobRequest) string {
	req.ServerId = h.identity.ServerID
	return must(h.Enqueue(h.t.Context(), operator, req)).GetId()
}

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
		record := must(s.read(ctx, id))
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
			_ = s.update(t.Context(), fleet.Server{TenantID: operator.TenantID, ID: h.identity.ServerID}, nil)
			t.Error("a nil function was called with no panic")
		}()
		h.enqueue(&apiv1.EnqueueJobRequest{Type: "PING"})
	})
}
