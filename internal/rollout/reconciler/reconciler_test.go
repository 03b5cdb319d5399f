package reconciler

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"math/big"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

const (
	service = "service:rollout"
	timeout = 20 * time.Second
	// jobExpiry is the retention of jobs, which also bounds how long they wait to start.
	jobExpiry = 5 * time.Minute
)

// site is a gateway's real services, on a clock that moves only when the test sleeps.
type site struct {
	*rollout.Service
	t        *testing.T
	ctx      context.Context
	db       *legacyStore
	jobs     *engine.Service
	presence *fleet.Presence
	admin    access.Principal
	hosts    []*host
	wg       sync.WaitGroup
}

// legacyStore can drop outbox entries from commits, as a v0.1.0 gateway writes none.
type legacyStore struct {
	store.Store
	noOutbox atomic.Bool
}

func (l *legacyStore) Commit(ctx context.Context, c store.Commit) error {
	if l.noOutbox.Load() {
		c.Writes = slices.DeleteFunc(slices.Clone(c.Writes), func(w store.Write) bool { return strings.HasPrefix(w.Key, "outbox/") })
	}
	return l.Store.Commit(ctx, c)
}

func run(t *testing.T, hosts int, test func(*testing.T, *site)) {
	if testing.Short() {
		t.Skip("syncs a real store many times")
	}
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		keys, bolt := expect.Must(keyring.Open(dir, nil)), expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))
		defer bolt.Close()
		db := &legacyStore{Store: bolt}
		rights, f := access.New(db, keys), fleettest.New(db)
		defer rights.Close()
		ctx, cancel := context.WithCancel(t.Context())
		s := &site{t: t, ctx: ctx, db: db, presence: f.Presence}
		defer s.wg.Wait()
		defer cancel()
		s.jobs = expect.Must(engine.New(engine.Config{Store: db, Fleet: f.Directory, Cluster: f.Cluster, Keys: keys, Access: rights, JobRetention: jobExpiry}))
		s.Service = rollout.New(rollout.Config{Store: db, Keys: keys, Fleet: f.Directory, Cluster: f.Cluster, Access: rights})
		s.admin = expect.Must(rights.Authenticate(ctx, expect.Must(rights.Bootstrap(ctx)), ""))
		s.wg.Go(func() { f.Run(ctx) })
		for _, run := range []func(context.Context) error{New(s.Service, s.jobs).Run, s.Run, s.jobs.Run} {
			s.wg.Go(func() { _ = run(ctx) })
		}
		for range hosts {
			s.join()
		}
		test(t, s)
	})
}

// key makes the narrowest key that may roll a file out to the hosts.
func (s *site) key(ttl *durationpb.Duration) access.Principal {
	made := expect.Must(s.Access.CreateKey(s.ctx, s.admin, &apiv1.CreateKeyRequest{
		Name: "deploy", Role: apiv1.Role_ROLE_OPERATOR, CommandTypes: []string{commandspec.ConfigApply}, Selector: "env=prod", Ttl: ttl,
	}))
	return expect.Must(s.Access.Authenticate(s.ctx, made.GetSecret(), ""))
}

func (s *site) revoke(p access.Principal) {
	expect.Must(s.Access.RevokeKey(s.ctx, s.admin, &apiv1.RevokeKeyRequest{Id: p.KeyID}))
}

// apply rolls a text out in waves of the given size, with no canary and no soak.
func (s *site) apply(p access.Principal, text, parallel string) *apiv1.Rollout {
	return expect.Must(s.ApplyConfig(s.ctx, p, &apiv1.ApplyConfigRequest{
		Name: "app", Path: "app/app.txt", Content: text, All: true,
		Plan: &apiv1.RolloutPlan{Canary: "0", MaxParallel: parallel, SoakSec: new(int32(0)), TimeoutSec: int32(timeout / time.Second)},
	}))
}

// settle lets the gateway finish its work. The time is enough to retry a commit that met a conflict,
// and far less than recheckInterval.
func settle() {
	time.Sleep(50 * time.Millisecond)
	synctest.Wait()
}

// expect checks the latest roll-out's state.
func (s *site) expect(want string) *apiv1.Rollout {
	s.t.Helper()
	settle()
	r := expect.Must(s.GetRollout(s.ctx, s.admin, &apiv1.GetRolloutRequest{Id: "app"}))
	if r.GetState().String() != "ROLLOUT_STATE_"+want {
		s.t.Fatalf("the roll-out is not %s: %v", want, r)
	}
	return r
}

// host stands in for an agent.
type host struct {
	site      *site
	name      string
	serverID  string
	link      *engine.Link
	woken     notify.Signal
	heartbeat atomic.Pointer[agentv1.AgentHeartbeat]
}

func (h *host) Send(agentv1.EventType, frames.Message, string) {}
func (h *host) Busy() bool                                     { return false }
func (h *host) Wake()                                          { h.woken.Notify() }

func (s *site) join() *host {
	return s.enrol(uuid.NewString())
}

// enrol connects a new agent for a server, in place of any that the server has.
func (s *site) enrol(serverID string) *host {
	h := &host{site: s, name: fmt.Sprint("h", len(s.hosts)), serverID: serverID, woken: notify.New()}
	h.heartbeat.Store(new(agentv1.AgentHeartbeat))
	s.hosts = append(s.hosts, h)
	identity := signing.Identity{TenantID: s.admin.TenantID, ServerID: h.serverID, AgentID: uuid.NewString()}
	described := &agentv1.Host{AllowedCommands: []string{commandspec.ConfigApply, commandspec.ConfigRead, commandspec.AgentUpdate}}
	expect.OK(s.Fleet.Register(s.ctx, fleet.Registration{
		Identity: identity, Name: h.name, Labels: map[string]string{"env": "prod"}, Host: described, Replace: true,
	}))
	claim := expect.Must(s.presence.Connect(s.ctx, fleet.Connection{
		Identity: identity, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)},
		Hello: &agentv1.AgentHello{InstanceId: "one", Host: described}, SentAt: time.Now(), End: func(error) {},
	}))
	h.link = s.jobs.Attach(claim, nil, h)
	h.Wake()
	s.wg.Go(func() {
		defer claim.Close()
		defer h.link.Detach()
		for beat := time.Tick(fleet.DefaultHeartbeat); ; {
			select {
			case <-s.ctx.Done():
				return
			case <-beat:
				_ = claim.Heartbeat(h.heartbeat.Load())
			case <-h.woken:
				_ = h.link.Handle(s.ctx, nil)
			}
		}
	})
	return h
}

// jobs lists the host's jobs, newest first.
func (h *host) jobs() []*apiv1.Job {
	settle()
	return expect.Must(h.site.jobs.List(h.site.ctx, h.site.admin, &apiv1.ListJobsRequest{ServerId: h.serverID})).GetJobs()
}

// finish checks who ordered the host's newest job, and for which roll-out. Then it ends the job.
func (h *host) finish(orderedBy, rolloutID string, failure *fault.Error) {
	t := h.site.t
	t.Helper()
	all := h.jobs()
	if len(all) == 0 || all[0].GetFinishedAt() != nil {
		t.Fatalf("%s has no open job: %v", h.name, all)
	}
	job := all[0]
	if job.GetOrderedBy() != orderedBy || job.GetOwner().GetKind() != ownerKind || job.GetOwner().GetId() != rolloutID {
		t.Fatalf("the job of %s is by %s for %v, want by %s for %q", h.name, job.GetOrderedBy(), job.GetOwner(), orderedBy, rolloutID)
	}
	var end frames.Message = &agentv1.CommandResult{JobId: job.GetId(), Seq: 1, Outcome: &agentv1.Outcome{}}
	if failure != nil {
		end = &agentv1.CommandError{JobId: job.GetId(), Seq: 1, Outcome: &agentv1.Outcome{}, Error: failure.Proto()}
	}
	start := &agentv1.CommandAck{JobId: job.GetId(), Accepted: true, Start: &agentv1.Start{Id: []byte(rand.Text()[:16])}}
	for _, m := range []frames.Message{start, end} {
		expect.OK(h.link.Handle(h.site.ctx, []engine.Report{{Message: m, Frame: &agentv1.Frame{}}}))
	}
	settle()
}

func TestANarrowKeyFinishesItsRollOutWhateverTheTenantsRate(t *testing.T) {
	run(t, 3, func(t *testing.T, s *site) {
		expect.Must(s.Access.UpdateTenant(s.ctx, s.admin, &apiv1.UpdateTenantRequest{Name: s.admin.TenantID, EnqueueRate: new(uint32(1))}))
		p := s.key(nil)
		r := s.apply(p, "one", "3")
		for _, h := range s.hosts {
			h.finish(p.Actor(), r.GetId(), nil)
		}
		s.expect("SUCCEEDED")
		if left := expect.Must(store.ScanAcross(s.ctx, s.Store, store.Range{Prefix: "outbox/", Limit: 1})); len(left) > 0 {
			t.Errorf("%s was not acknowledged", left[0].Key)
		}

		r = expect.Must(s.DeleteConfig(s.ctx, p, &apiv1.DeleteConfigRequest{Name: "app", Plan: r.GetPlan()}))
		s.hosts[0].finish(p.Actor(), r.GetId(), nil)
	})
}

func TestASoakIsCutShortOnlyByAServiceThatStops(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		h := s.hosts[0]
		redisIs := func(state agentv1.ServiceState) {
			h.heartbeat.Store(&agentv1.AgentHeartbeat{ServiceStates: map[string]agentv1.ServiceState{"redis": state}})
			time.Sleep(2 * fleet.DefaultHeartbeat)
		}
		redisIs(agentv1.ServiceState_SERVICE_STATE_RUNNING)
		r := expect.Must(s.ApplyConfig(s.ctx, s.admin, &apiv1.ApplyConfigRequest{
			Name: "app", Path: "app/app.txt", Content: "one", All: true, Plan: &apiv1.RolloutPlan{SoakSec: new(int32(3600))},
		}))
		h.finish(s.admin.Actor(), r.GetId(), nil)
		time.Sleep(sweepInterval + time.Minute)
		s.expect("RUNNING")

		redisIs(agentv1.ServiceState_SERVICE_STATE_STOPPED)
		if why := s.expect("ROLLED_BACK").GetFailures()[0].GetReason(); !strings.Contains(why, "redis is no longer running") {
			t.Errorf("the target failed because %q", why)
		}
	})
}

func TestAHostThatLeavesTheKeysSelectorIsCleanedUpByTheService(t *testing.T) {
	run(t, 2, func(_ *testing.T, s *site) {
		p := s.key(nil)
		r := s.apply(p, "one", "1")
		s.hosts[0].finish(p.Actor(), r.GetId(), nil)
		expect.Must(s.Fleet.Label(s.ctx, engine.Caller(s.admin), &apiv1.LabelAgentRequest{Name: "h0", Set: map[string]string{"env": "test"}}))
		s.hosts[0].finish(service, "", nil)
		s.hosts[1].finish(p.Actor(), r.GetId(), nil)
		s.expect("SUCCEEDED")
	})
}

func TestARollOutPausesWhenItsKeyIsRevokedAndTheKeyThatResumesItTakesOver(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		first, second := s.key(nil), s.key(nil)
		r := s.apply(first, "one", "1")
		s.hosts[0].jobs()
		s.revoke(first)
		s.hosts[0].finish(first.Actor(), r.GetId(), nil)
		time.Sleep(2 * timeout)
		if reason := s.expect("PAUSED").GetStateReason(); !strings.Contains(reason, `"deploy" was revoked`) || len(s.hosts[1].jobs()) > 0 {
			t.Fatalf("the reason is %q, and the next host has %v", reason, s.hosts[1].jobs())
		}
		expect.Must(s.ResumeRollout(s.ctx, second, &apiv1.ResumeRolloutRequest{Id: "app"}))
		s.hosts[1].finish(second.Actor(), r.GetId(), nil)
		s.expect("SUCCEEDED")
	})
}

func TestResumingLeavesAValidKeyInPlace(t *testing.T) {
	run(t, 2, func(_ *testing.T, s *site) {
		p := s.key(nil)
		r := s.apply(p, "one", "1")
		expect.Must(s.PauseRollout(s.ctx, s.admin, &apiv1.PauseRolloutRequest{Id: "app"}))
		s.hosts[0].finish(p.Actor(), r.GetId(), nil)
		expect.Must(s.ResumeRollout(s.ctx, s.admin, &apiv1.ResumeRolloutRequest{Id: "app"}))
		s.hosts[1].finish(p.Actor(), r.GetId(), nil)
	})
}

func TestAnExpiredKeyGetsNoJobInTheOpenWaveAndItsTargetsDoNotTimeOut(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		r := s.apply(s.key(durationpb.New(time.Second)), "one", "1")
		// A job that expires is sent again, which needs the key.
		time.Sleep(jobExpiry + time.Minute)
		if reason := s.expect("PAUSED").GetStateReason(); !strings.Contains(reason, "expired") || len(s.hosts[0].jobs()) != 1 {
			t.Fatalf("the reason is %q, and the host has %v", reason, s.hosts[0].jobs())
		}
		expect.Must(s.ResumeRollout(s.ctx, s.admin, &apiv1.ResumeRolloutRequest{Id: "app"}))
		s.hosts[0].finish(s.admin.Actor(), r.GetId(), nil)
		s.expect("SUCCEEDED")
	})
}

func TestTheServiceRollsBackAndConvergesAfterTheKeyIsRevoked(t *testing.T) {
	run(t, 1, func(_ *testing.T, s *site) {
		p, h := s.key(nil), s.hosts[0]
		h.finish(p.Actor(), s.apply(p, "one", "1").GetId(), nil)
		r := s.apply(p, "two", "1")
		h.jobs()
		s.revoke(p)
		h.finish(p.Actor(), r.GetId(), fault.New(fault.ExecutionFailed, "it broke"))
		s.expect("ROLLED_BACK")
		h.finish(service, "", nil)
		s.join().finish(service, "", nil)
	})
}

func TestARollOutThatV010StoredActsAsTheServiceAndNeedsNoOutbox(t *testing.T) {
	run(t, 2, func(_ *testing.T, s *site) {
		s.db.noOutbox.Store(true)
		p := s.key(nil)
		s.apply(p, "one", "1")
		s.hosts[0].jobs()
		r := s.expect("RUNNING")
		r.KeyId = ""
		expect.OK(store.Update(s.ctx, s.Store, store.PartitionOf(p.TenantID), func(tx *store.Txn) error {
			return macrecord.Save(s.Keys, tx, "rollout/"+p.TenantID+"/"+r.GetId(), r)
		}))
		s.revoke(p)
		s.hosts[0].finish(p.Actor(), r.GetId(), nil)
		time.Sleep(2 * recheckInterval)
		s.hosts[1].finish(service, r.GetId(), nil)
		time.Sleep(2 * recheckInterval)
		s.expect("SUCCEEDED")
	})
}

func TestTheServiceMayRunOnlyTheCommandThatItNeeds(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		agent := expect.Must(s.Fleet.Record(s.ctx, s.admin.TenantID, s.hosts[0].serverID)).GetAgent()
		for kind, command := range map[rollout.Kind]string{rollout.File: commandspec.ConfigApply, rollout.YakAgent: commandspec.AgentUpdate} {
			cause, err := s.CauseOf(s.ctx, agent, kind, "x", 0, "")
			if p := cause.By; err != nil || p.Actor() != service || !slices.Equal(p.CommandTypes, []string{command}) {
				t.Errorf("for %s got %+v, %v", kind, p, err)
			}
		}
	})
}

func TestAnAbortWithdrawsTheJobsThatHaveNotStarted(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.apply(s.key(nil), "one", "1")
		id := s.hosts[0].jobs()[0].GetId()
		expect.Must(s.AbortRollout(s.ctx, s.admin, &apiv1.AbortRolloutRequest{Id: "app"}))
		s.hosts[0].finish(service, "", nil)
		if job := expect.Must(s.jobs.Get(s.ctx, s.admin, id)); job.GetState() != apiv1.JobState_JOB_STATE_CANCELLED {
			t.Errorf("the obsolete job is %v", job)
		}
	})
}
