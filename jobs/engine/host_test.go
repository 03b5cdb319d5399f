package engine

import (
	"bytes"
	"context"
	"crypto/x509"
	"maps"
	"math/big"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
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

var operator = access.Principal{TenantID: uuid.NewString(), KeyID: "1", Name: "operator", Role: apiv1.Role_ROLE_OPERATOR}

// spyStore counts the calls of a store, and lets a test delay or fail them.
type spyStore struct {
	store.Store
	shared bool
	// onGet and onCommit run before the call. An error takes the place of the call.
	onGet    func(keys []string) error
	onScan   func()
	onCommit func(store.Commit) error
}

func (s *spyStore) Shared() bool { return s.shared }

// Subscribe passes every hint on as if it came from another gateway.
func (s *spyStore) Subscribe(p store.Partition, topic string, wake func(store.Wake)) func() {
	return s.Store.Subscribe(p, topic, func(w store.Wake) { wake(store.Wake{Payload: w.Payload}) })
}

func (s *spyStore) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	if s.onGet != nil {
		if err := s.onGet(keys); err != nil {
			return nil, err
		}
	}
	return s.Store.Get(ctx, p, keys...)
}

func (s *spyStore) GetSome(ctx context.Context, p store.Partition, _ int, keys ...string) ([]store.Record, error) {
	return s.Get(ctx, p, keys...)
}

func (s *spyStore) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	if s.onScan != nil {
		s.onScan()
	}
	return s.Store.Scan(ctx, p, r)
}

func (s *spyStore) Commit(ctx context.Context, c store.Commit) error {
	if s.onCommit != nil {
		if err := s.onCommit(c); err != nil {
			return err
		}
	}
	return s.Store.Commit(ctx, c)
}

// withService runs a test on a real store, and a clock that moves only when the test sleeps.
func withService(t *testing.T, test func(*testing.T, *Service)) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		must(keyring.Init(dir))
		keys := must(keyring.Open(dir, nil))
		db := must(boltstore.Open(filepath.Join(dir, "store.db")))
		defer db.Close()
		callers := access.New(db, keys)
		defer callers.Close()
		s := must(New(Config{Store: &spyStore{Store: db}, Fleet: fleet.NewDirectory(db, nil), Access: callers, Keys: keys}))
		test(t, s)
		for p := range store.Partition(store.Partitions) {
			for _, i := range inconsistencies(t.Context(), s, p) {
				t.Errorf("the test has left %s: %s", i.Key, i.Problem)
			}
		}
	})
}

// withHost runs a test with one connected host.
func withHost(t *testing.T, test func(*testing.T, *host)) {
	withService(t, func(t *testing.T, s *Service) {
		h := enrol(t, s, "web")
		h.connect()
		test(t, h)
	})
}

// host is an agent that records what it is sent, and reports only what a test tells it to.
type host struct {
	*Service
	presence *fleet.Presence
	t        *testing.T
	identity signing.Identity
	link     *Link
	// journal holds the jobs that the host says it has started, when it is asked.
	journal    map[string]bool
	enrolledAt *timestamppb.Timestamp

	requests  []*agentv1.CommandRequest
	cancels   []string
	decisions []*agentv1.StartDecision
	answers   []Report
	// acknowledged is the last report of each job that the host may forget.
	acknowledged map[string]uint64
	woken        bool
}

func enrol(t *testing.T, s *Service, name string) *host {
	h := &host{
		Service: s, presence: fleettest.New(s.Store).Presence, t: t, enrolledAt: timestamppb.Now(), acknowledged: map[string]uint64{},
		identity: signing.Identity{TenantID: operator.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()},
	}
	must(0, s.Fleet.Register(t.Context(), fleet.Registration{Identity: h.identity, Name: name}))
	return h
}

func (h *host) Busy() bool { return false }
func (h *host) Wake()      { h.woken = true }

func (h *host) Send(_ agentv1.EventType, m frames.Message, _ string) {
	switch m := m.(type) {
	case *agentv1.CommandRequest:
		h.requests = append(h.requests, m)
	case *agentv1.CommandCancel:
		h.cancels = append(h.cancels, m.GetJobId())
	case *agentv1.StartDecision:
		h.decisions = append(h.decisions, m)
	case *agentv1.EventAck:
		maps.Copy(h.acknowledged, m.GetThrough())
	case *agentv1.JournalInquiry:
		answer := &agentv1.JournalAnswer{Started: map[string]bool{}, CompleteSince: h.enrolledAt}
		for id := range m.GetKeys() {
			answer.Started[id] = h.journal[id]
		}
		h.answers = append(h.answers, Report{Message: answer})
		h.woken = true
	}
}

// connect returns when the gateway has nothing more to send.
func (h *host) connect() {
	h.t.Helper()
	time.Sleep(time.Millisecond) // each hello must be newer than the last
	h.link = h.Attach(must(h.presence.Connect(h.t.Context(), fleet.Connection{
		Identity: h.identity, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)},
		Hello: &agentv1.AgentHello{InstanceId: "one"}, SentAt: time.Now(), End: func(error) {},
	})), nil, h)
	for range 100 {
		reports := h.answers
		h.answers = nil
		h.woken = false
		if must(0, h.link.Handle(h.t.Context(), reports)); !h.woken {
			return
		}
	}
	h.t.Fatal("the connection is woken without end")
}

func (h *host) spy() *spyStore { return h.Store.(*spyStore) }

func (h *host) server() fleet.Server {
	return fleet.Server{TenantID: h.identity.TenantID, ID: h.identity.ServerID}
}

func (h *host) partition() store.Partition { return h.server().Partition() }

func (h *host) request(commandType, args string) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{ServerId: h.identity.ServerID, Type: commandType, ArgsJson: args, TimeoutSec: 10}
}

// shell is a request for a changing command.
func (h *host) shell() *apiv1.EnqueueJobRequest { return h.request("SHELL", `{"command": "true"}`) }

func (h *host) enqueue(req *apiv1.EnqueueJobRequest) string {
	req.ServerId = h.identity.ServerID
	return must(h.Enqueue(h.t.Context(), operator, req)).GetId()
}

func (h *host) cancel(id string) *apiv1.Job {
	return must(h.Cancel(h.t.Context(), operator, &apiv1.CancelJobRequest{Id: id}))
}

func (h *host) job(id string) *apiv1.Job { return must(h.Get(h.t.Context(), operator, id)) }

func (h *host) report(m frames.Message) {
	must(0, h.link.Handle(h.t.Context(), []Report{{Message: m, Frame: new(agentv1.Frame)}}))
}

func startRequest(id string, startID byte) *agentv1.StartRequest {
	return &agentv1.StartRequest{JobId: id, Start: &agentv1.Start{Id: bytes.Repeat([]byte{startID}, 16)}}
}

// start asks to start a job, and reports whether that is granted.
func (h *host) start(id string, startID byte) bool {
	h.decisions = nil
	h.report(startRequest(id, startID))
	return h.decisions[0].GetGranted()
}

func (h *host) succeed(id string) { h.report(&agentv1.CommandResult{JobId: id, Seq: 1000}) }

// finish reports the output and the success of the latest request.
func (h *host) finish(output string) {
	id := h.requests[len(h.requests)-1].GetJobId()
	must(0, h.link.Handle(h.t.Context(), []Report{
		{Message: &agentv1.CommandLog{JobId: id, Seq: 1, Data: []byte(output)}},
		{Message: &agentv1.CommandResult{JobId: id, Seq: 2}, Frame: new(agentv1.Frame)},
	}))
}

// pass lets time pass, and then sweeps the host's partition once.
func (h *host) pass(d time.Duration) {
	time.Sleep(d)
	must(0, h.sweeper.round(h.t.Context(), &cluster.Lease{Partition: h.partition()}))
}

// lose starts a job and stays silent until the gateway stops waiting for its result.
func (h *host) lose(id string) {
	h.t.Helper()
	h.start(id, 1)
	for range 4 {
		h.pass(time.Hour)
	}
	h.wantState(apiv1.JobState_JOB_STATE_UNKNOWN, id)
}

func (h *host) events() uint64 {
	_, log, err := h.Store.Events(h.t.Context(), h.partition(), 0, 1)
	return must(log.Head, err)
}

func (h *host) wantState(want apiv1.JobState, ids ...string) {
	h.t.Helper()
	for i, id := range ids {
		if job := h.job(id); job.GetState() != want {
			h.t.Fatalf("job %d is %s (%v), want %s", i, job.GetState(), job.GetError(), want)
		}
	}
}

// wantSent checks the jobs that were sent since the last call, in their order.
func (h *host) wantSent(want ...string) {
	h.t.Helper()
	var got []string
	for _, request := range h.requests {
		got = append(got, request.GetJobId())
	}
	h.requests = nil
	if !slices.Equal(got, want) {
		h.t.Fatalf("the agent got %v, want %v", got, want)
	}
}

func (h *host) wantNothingStored() {
	h.t.Helper()
	for _, prefix := range append(partKeys(""), jobPrefix, "output/", queuePrefix, "lane/", duePrefix, "list/", "outbox/") {
		if left := must(h.Store.Scan(h.t.Context(), h.partition(), store.Range{Prefix: prefix, Limit: 1})); len(left) > 0 {
			h.t.Errorf("%s is still stored", left[0].Key)
		}
	}
}

// runInBackground runs the service until the returned function is called.
func (h *host) runInBackground() (stop func()) {
	ctx, cancel := context.WithCancel(h.t.Context())
	done := begin(func() (*apiv1.Job, error) { return nil, h.Run(ctx) })
	return func() {
		cancel()
		must(0, (<-done).err)
	}
}

type answer struct {
	job *apiv1.Job
	err error
}

// begin makes a call, and returns once it has ended or waits.
func begin(call func() (*apiv1.Job, error)) chan answer {
	done := make(chan answer, 1)
	go func() {
		job, err := call()
		done <- answer{job, err}
	}()
	synctest.Wait()
	return done
}
