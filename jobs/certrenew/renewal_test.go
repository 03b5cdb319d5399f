package certrenew

import (
	"context"
	"crypto/x509"
	"math/big"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

const day = 24 * time.Hour

type countingStore struct {
	store.Store
	commits atomic.Int64
}

func (s *countingStore) Commit(ctx context.Context, c store.Commit) error {
	s.commits.Add(1)
	return s.Store.Commit(ctx, c)
}

func TestADueCertificateIsRenewedAndAppliedOnceInEachSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		db := &countingStore{Store: expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))}
		defer db.Close()
		f := fleettest.New(db)
		j := expect.Must(engine.New(engine.Config{Store: db, Fleet: f.Directory, Keys: expect.Must(keyring.Open(dir, nil))}))
		var wg sync.WaitGroup
		defer wg.Wait()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		for range 2 { // as when two gateways overlap
			wg.Go(func() { _ = New(Config{Fleet: f.Directory, Cluster: f.Cluster, Jobs: j, Interval: time.Hour}).Run(ctx) })
		}

		certificate := func(name string, age time.Duration, auto bool) *agentv1.SiteCertificate {
			from := time.Now().Add(-age)
			return &agentv1.SiteCertificate{
				Name: name, Domains: []string{"a.example", "b.example"}, Serial: "01", AutoRenew: auto,
				NotBefore: timestamppb.New(from), NotAfter: timestamppb.New(from.Add(90 * day)),
			}
		}
		host := &agentv1.Host{
			Certificates: []*agentv1.SiteCertificate{
				certificate("..unusable", 80*day, true), certificate("manual", 80*day, false),
				certificate("young", 30*day, true), certificate("due", 60*day-90*time.Minute, true),
			},
			Sites: []*agentv1.Site{{Domain: "a.example", Certificate: "due"}, {Domain: "b.example", Certificate: "due"}, {Domain: "c.example", Certificate: "manual"}},
		}
		p := accesstest.Owner(uuid.NewString())
		connected := signing.Identity{TenantID: p.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()}
		absent := signing.Identity{TenantID: p.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()}
		expect.OK(f.Directory.Register(ctx, fleet.Registration{Identity: connected, Host: host}))
		expect.OK(f.Directory.Register(ctx, fleet.Registration{Identity: absent, Host: host}))
		connect := func() {
			expect.Must(f.Presence.Connect(ctx, fleet.Connection{
				Identity: connected, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)},
				Hello: &agentv1.AgentHello{InstanceId: "one", Host: proto.CloneOf(host)}, SentAt: time.Now(), End: func(error) {},
			}))
		}
		connect()
		after := func(d time.Duration, want int) []*apiv1.Job {
			t.Helper()
			time.Sleep(d)
			synctest.Wait()
			all := expect.Must(j.List(ctx, p, &apiv1.ListJobsRequest{Metadata: map[string]string{"reason": "auto_renew"}})).GetJobs()
			if len(all) != want {
				t.Fatalf("there are %d jobs, and not %d: %v", len(all), want, all)
			}
			return all
		}

		after(time.Hour, 0)
		var issue string
		var waiting, asked []string
		for _, job := range after(time.Hour, 3) {
			asked = append(asked, job.GetType()+expect.Must(signing.ReadOrder(expect.Must(j.Record(ctx, p, job.GetId())).GetOrder())).GetArgsJson())
			if owner := job.GetOwner(); job.GetOrderedBy() != "service:renewal" || owner.GetKind() != apiv1.JobOwnerKind_JOB_OWNER_KIND_RENEWAL || owner.GetId() != "due" {
				t.Errorf("the job was ordered by %q for %v", job.GetOrderedBy(), owner)
			}
			if job.GetAfter() == "" {
				issue = job.GetId()
			} else {
				waiting = append(waiting, job.GetAfter())
			}
		}
		slices.Sort(asked)
		if !slices.Equal(waiting, []string{issue, issue}) || !slices.Equal(asked, []string{
			`SSL_APPLY{"artifact":"due","domain":"a.example"}`, `SSL_APPLY{"artifact":"due","domain":"b.example"}`,
			`SSL_ISSUE{"domains":["a.example","b.example"],"renew":"due"}`,
		}) {
			t.Errorf("got %q, which wait for %q and not only for %s", asked, waiting, issue)
		}

		expect.Must(j.Cancel(ctx, p, &apiv1.CancelJobRequest{Id: issue}))
		db.commits.Store(0)
		after(11*time.Hour, 3)
		if n := db.commits.Load(); n > 0 {
			t.Errorf("checking a slot that has its jobs took %d commits", n)
		}
		if unread := expect.Must(store.ScanAcross(ctx, db, store.Range{Prefix: "outbox/", Limit: 1})); len(unread) > 0 {
			t.Errorf("%s was written, and nothing reads it", unread[0].Key)
		}
		problems := func() (subjects []string) {
			for _, open := range expect.Must(f.Directory.Get(ctx, engine.Caller(p), connected.ServerID)).GetProblems() {
				subjects = append(subjects, open.GetSubject())
			}
			return subjects
		}
		if got := problems(); !slices.Equal(got, []string{"..unusable"}) {
			t.Errorf("the problems are %q, want only that of the certificate whose job is refused", got)
		}
		after(time.Hour, 6)

		// The count of slots starts again from a new time, and the first slot must not pass for the one that is over.
		host.Certificates[3].RenewAt = timestamppb.New(time.Now().Add(2 * day))
		connect()
		after(2*day-time.Hour, 6)
		after(2*time.Hour, 9)
	})
}

func TestWhenEveryCertificateIsDueAtOnceTheirJobsDoNotFillTheLane(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		db := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))
		defer db.Close()
		f := fleettest.New(db)
		j := expect.Must(engine.New(engine.Config{Store: db, Fleet: f.Directory, Keys: expect.Must(keyring.Open(dir, nil))}))
		var wg sync.WaitGroup
		defer wg.Wait()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		wg.Go(func() { _ = New(Config{Fleet: f.Directory, Cluster: f.Cluster, Jobs: j}).Run(ctx) })

		host, now := new(agentv1.Host), timestamppb.Now()
		for i := range OpenRenewals + 5 {
			host.Certificates = append(host.Certificates, &agentv1.SiteCertificate{
				Name: strconv.Itoa(i), Domains: []string{"a.example"}, AutoRenew: true,
				NotBefore: now, RenewAt: now, NotAfter: timestamppb.New(time.Now().Add(90 * day)),
			})
		}
		p := accesstest.Owner(uuid.NewString())
		id := signing.Identity{TenantID: p.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()}
		expect.OK(f.Directory.Register(ctx, fleet.Registration{Identity: id, Host: host}))
		expect.Must(f.Presence.Connect(ctx, fleet.Connection{
			Identity: id, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)},
			Hello: &agentv1.AgentHello{InstanceId: "one", Host: host}, SentAt: time.Now(), End: func(error) {},
		}))
		for _, want := range []int{OpenRenewals, OpenRenewals + 1} {
			time.Sleep(3 * DefaultInterval)
			synctest.Wait()
			all := expect.Must(j.List(ctx, p, &apiv1.ListJobsRequest{PageSize: 100})).GetJobs()
			if len(all) != want {
				t.Fatalf("there are %d jobs, and not %d", len(all), want)
			}
			expect.Must(j.Cancel(ctx, p, &apiv1.CancelJobRequest{Id: all[0].GetId()}))
		}
	})
}
