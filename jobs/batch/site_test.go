package batch

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"math/big"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

// offlineAfter is long enough for a host that has left to be offline.
const offlineAfter = 8 * fleet.DefaultHeartbeat

// site is a gateway's real services, with hosts whose every move a test makes.
type site struct {
	*Service
	presence *fleet.Presence
	t        *testing.T
	ctx      context.Context
	db       *counted
	owner    access.Principal
	ownerKey string
	hosts    []*host
	wg       sync.WaitGroup
}

// run gives a test hosts named h0, h1, … and a clock that moves only when it
// sleeps. Nothing drives batches until it calls start.
func run(t *testing.T, hosts int, test func(*testing.T, *site)) {
	if testing.Short() {
		t.Skip("syncs a real store many times")
	}
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		keys, file := expect.Must(keyring.Open(dir, nil)), expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))
		defer file.Close()
		db := &counted{Store: file}
		rights, f := access.New(db, keys), fleettest.New(db)
		defer rights.Close()
		ctx, cancel := context.WithCancel(t.Context())
		s := &site{t: t, ctx: ctx, db: db}
		defer s.wg.Wait()
		defer cancel()
		s.Service = New(Config{
			Store: s.db, Keys: keys, Fleet: f.Directory, Cluster: f.Cluster, Access: rights,
			Jobs: expect.Must(engine.New(engine.Config{Store: db, Fleet: f.Directory, Cluster: f.Cluster, Keys: keys, Access: rights, JobRetention: time.Hour})),
		})
		s.ownerKey = expect.Must(rights.Bootstrap(ctx))
		s.owner = expect.Must(rights.Authenticate(ctx, s.ownerKey, ""))
		s.presence = f.Presence
		s.wg.Go(func() { f.Run(ctx) })
		s.wg.Go(func() { _ = s.Jobs.Run(ctx) })
		for range hosts {
			s.enrol().connect()
		}
		test(t, s)
	})
}

// settle lets the gateway do what it can without a poll. The store may wait a few milliseconds to group commits.
func settle() {
	time.Sleep(10 * time.Millisecond)
	synctest.Wait()
}

func (s *site) start() { s.wg.Go(func() { _ = s.Run(s.ctx) }) }

func (s *site) key(req *apiv1.CreateKeyRequest) access.Principal {
	req.Name, req.Role = "k", apiv1.Role_ROLE_OPERATOR
	return expect.Must(s.Access.Authenticate(s.ctx, expect.Must(s.Access.CreateKey(s.ctx, s.owner, req)).GetSecret(), ""))
}

// shell fills in what a request leaves out.
func shell(req *apiv1.CreateBatchRequest) *apiv1.CreateBatchRequest {
	if req.GetSelector() == "" {
		req.Selector = "env=prod"
	}
	if req.GetType() == "" {
		req.Type, req.ArgsJson = "SHELL", `{"command":"true"}`
	}
	return req
}

func (s *site) submit(req *apiv1.CreateBatchRequest) string {
	return expect.Must(s.CreateBatch(s.ctx, s.owner, shell(req))).GetId()
}

// expect lets the gateway do all that it will, and compares the batch with a
// summary such as "halted: h0=failed h1=skipped".
func (s *site) expect(id, want string) *apiv1.Batch {
	s.t.Helper()
	time.Sleep(2 * pollInterval)
	synctest.Wait()
	b := expect.Must(s.GetBatch(s.ctx, s.owner, &apiv1.GetBatchRequest{Id: id}))
	got, tally := strings.TrimPrefix(b.GetState().String(), "BATCH_STATE_")+":", map[apiv1.TargetState]uint32{}
	for _, t := range b.GetTargets() {
		got += " " + t.GetName() + "=" + strings.TrimPrefix(t.GetState().String(), "TARGET_STATE_")
		tally[t.GetState()]++
	}
	if got = strings.ToLower(got); got != want {
		s.t.Fatalf("the batch is\n%s\nand not\n%s\n%v", got, want, b.GetTargets())
	}
	c := b.GetCounts()
	for i, n := range []uint32{c.Pending, c.Running, c.Succeeded, c.Failed, c.Offline, c.Silent, c.Unknown, c.Cancelled, c.Skipped} {
		if state := apiv1.TargetState(i + 1); tally[state] != n {
			s.t.Fatalf("%d targets are %s, but the counts are %v", tally[state], state, c)
		}
	}
	return b
}

// host speaks for an agent to the job engine.
type host struct {
	site     *site
	identity signing.Identity
	link     *engine.Link
	woken    notify.Signal
	leave    func()
}

func (h *host) Send(agentv1.EventType, frames.Message, string) {}
func (h *host) Busy() bool                                     { return false }
func (h *host) Wake()                                          { h.woken.Notify() }

func (s *site) enrol() *host {
	h := &host{site: s, woken: notify.New(), identity: signing.Identity{TenantID: s.owner.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()}}
	name := fmt.Sprint("h", len(s.hosts))
	expect.OK(s.Fleet.Register(s.ctx, fleet.Registration{Identity: h.identity, Name: name, Labels: map[string]string{"env": "prod", "name": name}}))
	s.hosts = append(s.hosts, h)
	return h
}

func (h *host) connect() {
	s := h.site
	claim := expect.Must(s.presence.Connect(s.ctx, fleet.Connection{
		Identity: h.identity, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)},
		Hello: &agentv1.AgentHello{InstanceId: "one"}, SentAt: time.Now(), End: func(error) {},
	}))
	link := s.Jobs.Attach(claim, nil, h)
	ctx, leave := context.WithCancel(s.ctx)
	h.link, h.leave = link, leave
	h.Wake()
	s.wg.Go(func() {
		defer claim.Close()
		defer link.Detach()
		for beat := time.Tick(fleet.DefaultHeartbeat); ; {
			select {
			case <-ctx.Done():
				return
			case <-beat:
				_ = claim.Heartbeat(&agentv1.AgentHeartbeat{})
			case <-h.woken:
				_ = link.Handle(ctx, nil)
			}
		}
	})
}

// jobs lists the host's jobs, newest first.
func (h *host) jobs() []*apiv1.Job {
	settle()
	return expect.Must(h.site.Jobs.List(h.site.ctx, h.site.owner, &apiv1.ListJobsRequest{ServerId: h.identity.ServerID})).GetJobs()
}

func (h *host) report(m frames.Message) {
	expect.OK(h.link.Handle(h.site.ctx, []engine.Report{{Message: m, Frame: &agentv1.Frame{}}}))
}

// begin asks to start the host's newest job, and reports whether it may.
func (h *host) begin() bool {
	if len(h.jobs()) == 0 {
		h.site.t.Fatal("the host has no job yet")
	}
	if h.jobs()[0].GetState() == lifecycle.Running {
		return true // a second start would say that the agent has lost the first
	}
	start := &agentv1.Start{Id: []byte(rand.Text()[:16])}
	h.report(&agentv1.CommandAck{JobId: h.jobs()[0].GetId(), Accepted: true, Start: start})
	return h.jobs()[0].GetState() == lifecycle.Running
}

func (h *host) succeed() {
	h.begin()
	h.report(&agentv1.CommandResult{JobId: h.jobs()[0].GetId(), Seq: 1, Outcome: &agentv1.Outcome{}})
}

func (h *host) fail(code fault.Code) {
	h.begin()
	h.report(&agentv1.CommandError{JobId: h.jobs()[0].GetId(), Seq: 1, Outcome: &agentv1.Outcome{}, Error: fault.New(code, "it broke").Proto()})
}
