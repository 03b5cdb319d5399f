package count

import (
	"context"
	"crypto/x509"
	"fmt"
	"math/big"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

const (
	agents  = 100
	online  = apiv1.AgentState_AGENT_STATE_ONLINE
	offline = apiv1.AgentState_AGENT_STATE_OFFLINE
	revoked = apiv1.AgentState_AGENT_STATE_REVOKED
)

var operator = fleet.Caller{TenantID: "acme", Actor: "operator"}

// rig is a fleet of enrolled agents, and the store as the Counter sees it.
type rig struct {
	store.Store
	fleettest.Fleet
	t       *testing.T
	counter *Counter
	ids     []signing.Identity
	// calls counts the reads of the store. fetched counts the records that were read by key.
	calls, fetched int
	// deaf loses all hints, and down fails the reads by key.
	deaf, down bool
	wakes      []func(store.Wake)
}

func (r *rig) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	if r.down {
		return nil, fault.Retry(fault.Unavailable, "the store is unreachable")
	}
	r.calls++
	r.fetched += len(keys)
	return r.Store.Get(ctx, p, keys...)
}

func (r *rig) GetSome(ctx context.Context, p store.Partition, _ int, keys ...string) ([]store.Record, error) {
	return r.Get(ctx, p, keys...)
}

func (r *rig) Scan(ctx context.Context, p store.Partition, within store.Range) ([]store.Record, error) {
	r.calls++
	return r.Store.Scan(ctx, p, within)
}

func (r *rig) Subscribe(p store.Partition, topic string, wake func(store.Wake)) func() {
	r.wakes = append(r.wakes, wake)
	return r.Store.Subscribe(p, topic, func(w store.Wake) {
		if !r.deaf {
			wake(w)
		}
	})
}

func withFleet(t *testing.T, test func(*testing.T, *rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		db := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "store")))
		defer db.Close()
		r := &rig{Store: db, Fleet: fleettest.New(db), t: t}
		r.counter = New(r)
		defer r.counter.Close()
		for i := range agents {
			id := signing.Identity{TenantID: operator.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()}
			r.ids = append(r.ids, id)
			expect.OK(r.Directory.Register(t.Context(), fleet.Registration{Identity: id, Name: fmt.Sprint("web-", i)}))
		}
		r.want(map[apiv1.AgentState]int64{offline: agents})
		test(t, r)
	})
}

// want counts the whole fleet, and checks the states. Afterwards calls and fetched are those of this count.
func (r *rig) want(states map[apiv1.AgentState]int64) Totals {
	r.t.Helper()
	r.calls, r.fetched = 0, 0
	totals := expect.Must(r.counter.Count(r.t.Context(), r.Cluster.Owned()))
	for state, n := range totals.States {
		if n != states[state] || len(totals.States) != len(apiv1.AgentState_name)-1 {
			r.t.Fatalf("got %v, want %v", totals.States, states)
		}
	}
	return totals
}

func (r *rig) connect(i int, expiry time.Time) *fleet.Claim {
	return expect.Must(r.Presence.Connect(r.t.Context(), fleet.Connection{
		Identity: r.ids[i], Certificate: &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: expiry},
		Hello: &agentv1.AgentHello{InstanceId: "one"}, SentAt: time.Now(), End: func(error) {},
	}))
}

func (r *rig) revoke(i int) {
	expect.Must(r.Directory.Revoke(r.t.Context(), operator, &apiv1.RevokeAgentRequest{Name: r.ids[i].ServerID}))
}

func TestACountReadsOnlyTheAgentsThatHaveChanged(t *testing.T) {
	withFleet(t, func(t *testing.T, r *rig) {
		time.Sleep(time.Minute)
		if r.want(map[apiv1.AgentState]int64{offline: agents}); r.calls != 0 {
			t.Fatalf("a fleet at rest took %d reads", r.calls)
		}
		r.connect(0, time.Now())
		if r.want(map[apiv1.AgentState]int64{online: 1, offline: agents - 1}); r.calls != 2 || r.fetched != 2 {
			t.Fatalf("one change took %d reads of %d records", r.calls, r.fetched)
		}
		r.revoke(1)
		expect.Must(r.Directory.Decommission(t.Context(), operator, r.ids[2].ServerID))
		r.want(map[apiv1.AgentState]int64{online: 1, revoked: 1, offline: agents - 3})
	})
}

func TestTheEarliestExpiriesFollowTheAgentsThatCount(t *testing.T) {
	withFleet(t, func(t *testing.T, r *rig) {
		in := func(hours int) time.Time { return time.Now().Add(time.Duration(hours) * time.Hour) }
		wantExpiries := func(got Totals, agent, site time.Time) {
			t.Helper()
			if !got.AgentExpiry.Equal(agent) || !got.SiteExpiry.Equal(site) {
				t.Fatalf("got %v and %v, want %v and %v", got.AgentExpiry, got.SiteExpiry, agent, site)
			}
		}
		claims := []*fleet.Claim{r.connect(0, in(1)), r.connect(1, in(2))}
		wantExpiries(r.want(map[apiv1.AgentState]int64{online: 2, offline: agents - 2}), in(1), time.Time{})
		for i, claim := range claims {
			host := &agentv1.Host{Certificates: []*agentv1.SiteCertificate{
				{NotAfter: timestamppb.New(in(50))}, {NotAfter: timestamppb.New(in(10 + i))},
			}}
			expect.OK(claim.SetHost(t.Context(), &agentv1.AgentStateChanged{Host: host}))
		}
		wantExpiries(r.want(map[apiv1.AgentState]int64{online: 2, offline: agents - 2}), in(1), in(10))
		r.revoke(0)
		wantExpiries(r.want(map[apiv1.AgentState]int64{online: 1, revoked: 1, offline: agents - 2}), in(2), in(11))
		r.revoke(1)
		wantExpiries(r.want(map[apiv1.AgentState]int64{revoked: 2, offline: agents - 2}), time.Time{}, time.Time{})
	})
}

func TestAnAgentWithoutACertificateHasNoExpiry(t *testing.T) {
	withFleet(t, func(t *testing.T, r *rig) {
		server := fleet.ExternalServer(operator.TenantID, fleet.OpAMP, "key")
		expect.OK(r.Directory.RegisterExternal(t.Context(), server, fleet.ExternalAgent{Protocol: fleet.OpAMP}))
		expect.Must(r.Presence.ConnectExternal(t.Context(), fleet.ExternalConnection{Server: server}))
		if expiry := r.want(map[apiv1.AgentState]int64{online: 1, offline: agents}).AgentExpiry; !expiry.IsZero() {
			t.Errorf("a certificate expires at %v", expiry)
		}
	})
}

func TestASweepFindsLostChangesAndDecodesOnlyThose(t *testing.T) {
	for name, cause := range map[string]func(*rig){
		"after the interval": func(*rig) { time.Sleep(RecountInterval) },
		"after a break in the hints": func(r *rig) {
			for _, wake := range r.wakes {
				wake(store.Wake{Missed: true})
			}
		},
		"after too many hints": func(r *rig) {
			for _, wake := range r.wakes {
				for i := range ChangedAgents + 1 {
					wake(store.Wake{Payload: fmt.Append(nil, "acme/", i)})
				}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			withFleet(t, func(t *testing.T, r *rig) {
				r.deaf = true
				r.revoke(0)
				gone := fleet.Server{TenantID: operator.TenantID, ID: r.ids[1].ServerID}
				expect.OK(store.Update(t.Context(), r.Store, gone.Partition(), func(tx *store.Txn) error {
					tx.Delete(gone.Key())
					return nil
				}))
				cause(r)
				if r.want(map[apiv1.AgentState]int64{revoked: 1, offline: agents - 2}); r.fetched != 1 {
					t.Fatalf("the sweep read %d inventories", r.fetched)
				}
			})
		})
	}
}

func TestAFailedCountLosesNoChange(t *testing.T) {
	withFleet(t, func(t *testing.T, r *rig) {
		r.revoke(0)
		r.down = true
		if _, err := r.counter.Count(t.Context(), r.Cluster.Owned()); err == nil {
			t.Fatal("the count succeeded without a store")
		}
		r.down = false
		r.want(map[apiv1.AgentState]int64{revoked: 1, offline: agents - 1})
	})
}

func TestTheCountsOfTwoOwnersAddUp(t *testing.T) {
	withFleet(t, func(t *testing.T, r *rig) {
		all := r.Cluster.Owned()
		first := expect.Must(r.counter.Count(t.Context(), all[:5]))
		second := expect.Must(r.counter.Count(t.Context(), all[5:]))
		if first.States[offline]+second.States[offline] != agents {
			t.Fatalf("got %v and %v", first.States, second.States)
		}
	})
}
