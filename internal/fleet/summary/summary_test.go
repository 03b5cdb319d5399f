package summary_test

import (
	"context"
	"crypto/x509"
	"fmt"
	"math/big"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/fleet/summary"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// countingStore counts the records that are read.
type countingStore struct {
	store.Store
	read atomic.Int64
}

func (s *countingStore) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	s.read.Add(int64(len(keys)))
	return s.Store.Get(ctx, p, keys...)
}

func (s *countingStore) GetSome(ctx context.Context, p store.Partition, _ int, keys ...string) ([]store.Record, error) {
	return s.Get(ctx, p, keys...)
}

func (s *countingStore) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	records, err := s.Store.Scan(ctx, p, r)
	s.read.Add(int64(len(records)))
	return records, err
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// enrolled is a fleet of n agents that have never connected.
type site struct {
	*fleet.Directory
	*fleet.Presence
	*summary.Cache
}

func newSite(s store.Store) site {
	presence := fleet.NewPresence(fleet.PresenceConfig{Store: s, Cluster: cluster.New(cluster.Config{Store: s})})
	directory := fleet.NewDirectory(s, presence)
	return site{directory, presence, summary.New(s, directory)}
}

func enrolled(t *testing.T, n int) (site, *countingStore, []signing.Identity) {
	s := &countingStore{Store: must(boltstore.Open(filepath.Join(t.TempDir(), "store")))}
	t.Cleanup(func() { _ = s.Close() })
	f, ids := newSite(s), make([]signing.Identity, n)
	var group errgroup.Group
	for i := range ids {
		ids[i] = signing.Identity{TenantID: "tenant", ServerID: uuid.NewString(), AgentID: uuid.NewString()}
		labels := map[string]string{"env": []string{"prod", "test"}[i%2], "rack": fmt.Sprint("r", i%40)}
		group.Go(func() error {
			return f.Register(t.Context(), fleet.Registration{Identity: ids[i], Name: fmt.Sprintf("web-%03d", i), Labels: labels})
		})
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	return f, s, ids
}

func connect(t *testing.T, f site, id signing.Identity, cpu float64) {
	must(f.Connect(t.Context(), fleet.Connection{
		Identity: id, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)}, End: func(error) {}, SentAt: time.Now(),
		Hello: &agentv1.AgentHello{InstanceId: "one", SystemLoad: &agentv1.SystemLoad{CpuPercent: cpu}},
	}))
}

func TestASummaryFollowsChangesWithoutReadingTheFleetAgain(t *testing.T) {
	f, s, ids := enrolled(t, 700)
	summarize := func(reach string, req *apiv1.SummarizeFleetRequest) *apiv1.FleetSummary {
		return must(f.Summarize(t.Context(), "tenant", must(selector.Parse(reach)), req))
	}
	brief := func(summary *apiv1.FleetSummary) string {
		var words []string
		for _, tally := range summary.GetTallies() {
			words = append(words, fmt.Sprint(tally.GetCount(), " ", strings.TrimPrefix(tally.GetState().String(), "AGENT_STATE_")))
		}
		for _, a := range summary.GetAgents() {
			words = append(words, a.GetName())
		}
		return strings.Join(words, ", ")
	}
	first := summarize("", &apiv1.SummarizeFleetRequest{PageSize: 1})
	if got := brief(first); got != "700 OFFLINE, web-000" || first.GetGroupBy() != "env" || len(first.GetGroups()) != 2 {
		t.Fatalf("at first it is %s, in %d groups by %q", got, len(first.GetGroups()), first.GetGroupBy())
	}
	if named := 2 * len(first.GetGroups()[0].GetTallies()[0].GetAgents()); named != fleet.FleetNames {
		t.Errorf("it names %d agents", named)
	}

	caller := fleet.Caller{TenantID: "tenant"}
	connect(t, f, ids[0], 0)
	must(f.Revoke(t.Context(), caller, &apiv1.RevokeAgentRequest{Name: "web-001"}))
	must(f.Decommission(t.Context(), caller, "web-002"))
	s.read.Store(0)
	if got := brief(summarize("", &apiv1.SummarizeFleetRequest{PageSize: 3, Offset: 696})); got != "697 OFFLINE, 1 ONLINE, 1 REVOKED, web-699, web-000, web-001" {
		t.Errorf("after three changes it is %s", got)
	}
	if read := s.read.Load(); read > 20 {
		t.Errorf("that read %d records", read)
	}

	online := &apiv1.SummarizeFleetRequest{Selector: "rack in (r0,r1)", Connected: new(true)}
	if got := brief(summarize("env=prod", online)); got != "17 OFFLINE, 1 ONLINE, web-000" {
		t.Errorf("a key for env=prod sees %s", got)
	}
	if got := brief(summarize("env=test", online)); got != "17 OFFLINE, 1 REVOKED" {
		t.Errorf("a key for env=test sees %s", got)
	}
	if groups := summarize("", &apiv1.SummarizeFleetRequest{GroupBy: "rack"}).GetGroups(); len(groups) != fleet.FleetGroups+1 || !groups[fleet.FleetGroups].GetRest() {
		t.Errorf("40 racks make %d groups", len(groups))
	}
	if got := brief(must(f.Summarize(t.Context(), "another", selector.Selector{}, new(apiv1.SummarizeFleetRequest)))); got != "" {
		t.Errorf("another tenant sees %s", got)
	}
}

func TestLoadHistoryOutlastsAConnection(t *testing.T) {
	f, _, ids := enrolled(t, 1)
	connect(t, f, ids[0], 90)
	connect(t, f, ids[0], 5)
	samples := must(f.Load(t.Context(), fleet.Caller{TenantID: "tenant"}, "web-000")).GetSeries()[0].GetSamples()
	if len(samples) == 0 || samples[0].GetCpuPercent() != 90 {
		t.Errorf("the samples are %v", samples)
	}
}
