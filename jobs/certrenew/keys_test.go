package certrenew

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"log/slog"
	"math/big"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

// site is a gateway's real services, and one connected server whose certificate has just become due.
type site struct {
	t        *testing.T
	jobs     *engine.Service
	owner    access.Principal
	pinger   access.Principal
	serverID string
	log      strings.Builder
	// run runs the renewals for a time.
	run func(time.Duration)
}

func withDueCertificate(t *testing.T, test func(*testing.T, *site)) {
	synctest.Test(t, func(t *testing.T) {
		ctx, dir := t.Context(), t.TempDir()
		expect.Must(keyring.Init(dir))
		keys, db := expect.Must(keyring.Open(dir, nil)), expect.Must(boltstore.Open(filepath.Join(dir, "db")))
		defer db.Close()
		callers, f := access.New(db, keys), fleettest.New(db)
		defer callers.Close()
		s := &site{t: t, serverID: uuid.NewString()}
		s.jobs = expect.Must(engine.New(engine.Config{Store: db, Fleet: f.Directory, Keys: keys, Access: callers}))
		s.owner = expect.Must(callers.Authenticate(ctx, expect.Must(callers.Bootstrap(ctx)), ""))
		key := &apiv1.CreateKeyRequest{Name: "pinger", Role: apiv1.Role_ROLE_ENQUEUER, CommandTypes: []string{"PING"}}
		s.pinger = expect.Must(callers.Authenticate(ctx, expect.Must(callers.CreateKey(ctx, s.owner, key)).GetSecret(), ""))

		host := &agentv1.Host{Certificates: []*agentv1.SiteCertificate{{
			Name: "due", Domains: []string{"a.example"}, Serial: "01", AutoRenew: true,
			NotBefore: timestamppb.New(time.Now().Add(-60 * day)), NotAfter: timestamppb.New(time.Now().Add(30 * day)),
		}}}
		identity := signing.Identity{TenantID: s.owner.TenantID, ServerID: s.serverID, AgentID: uuid.NewString()}
		expect.OK(f.Directory.Register(ctx, fleet.Registration{Identity: identity, Host: host}))
		expect.Must(f.Presence.Connect(ctx, fleet.Connection{
			Identity: identity, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)},
			Hello: &agentv1.AgentHello{InstanceId: "one", Host: host}, SentAt: time.Now(), End: func(error) {},
		}))
		renewals := New(Config{
			Fleet: f.Directory, Cluster: f.Cluster, Jobs: s.jobs, Interval: time.Hour,
			Logger: slog.New(slog.NewTextHandler(&s.log, nil)),
		})
		s.run = func(d time.Duration) {
			ctx, cancel := context.WithTimeout(ctx, d)
			defer cancel()
			expect.OK(renewals.Run(ctx))
		}
		test(t, s)
	})
}

// issues returns the SSL_ISSUE jobs, newest first. There must be so many.
func (s *site) issues(want int) []*apiv1.Job {
	s.t.Helper()
	all := expect.Must(s.jobs.List(s.t.Context(), s.owner, &apiv1.ListJobsRequest{Type: "SSL_ISSUE"})).GetJobs()
	if len(all) != want {
		s.t.Fatalf("there are %d attempts to renew the certificate, want %d", len(all), want)
	}
	return all
}

func (s *site) ping(by access.Principal, key string) error {
	req := &apiv1.EnqueueJobRequest{ServerId: s.serverID, Type: "PING", IdempotencyKey: key}
	return expect.Err(s.jobs.Enqueue(s.t.Context(), by, req))
}

func TestAKeyThatMayOnlyPingCannotStopARenewal(t *testing.T) {
	withDueCertificate(t, func(t *testing.T, s *site) {
		// v0.1.0 derived a renewal's key from what any viewer can see, and let any caller take it.
		beforeUpgrade := access.ServicePrincipal(s.owner.TenantID, "v0.1.0", "PING")
		sum := sha256.Sum256([]byte(`"due" "01" ""`))
		released := fmt.Sprintf("auto_renew/SSL_ISSUE/%x/0", sum[:16])
		expect.Fault(t, s.ping(s.pinger, released), fault.InvalidArgs, "reserved")
		expect.OK(s.ping(beforeUpgrade, released))
		s.run(time.Minute)

		// One slot's key does not give away the next.
		next := strings.TrimSuffix(s.issues(1)[0].GetIdempotencyKey(), "0") + "1"
		expect.Fault(t, s.ping(s.pinger, next), fault.InvalidArgs, "reserved")
		expect.OK(s.ping(beforeUpgrade, next))
		s.run(13 * time.Hour)
		s.issues(2)
	})
}

func TestEachFailedAttemptIsLoggedOnce(t *testing.T) {
	withDueCertificate(t, func(t *testing.T, s *site) {
		s.run(time.Minute)
		id := s.issues(1)[0].GetId()
		expect.Must(s.jobs.Cancel(t.Context(), s.owner, &apiv1.CancelJobRequest{Id: id}))
		s.run(5 * time.Hour)
		if log := s.log.String(); strings.Count(log, "level=WARN") != 1 || !strings.Contains(log, id+" is cancelled") {
			t.Errorf("the log has %q", log)
		}
	})
}
