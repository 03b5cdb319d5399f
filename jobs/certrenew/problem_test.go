package certrenew

import (
	"bytes"
	"context"
	"crypto/x509"
	"log/slog"
	"math/big"
	"path/filepath"
	"regexp"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/jobs/engine"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
	"github.com/yakgate/yakgate/test/testbed/fleettest"
)

// A short certificate's slot is as long as the interval, so no two rounds see the same slot. No agent takes the jobs,
// and each expires.
func TestAFailureIsNoticedAfterItsSlotHasEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		db := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "db")))
		defer db.Close()
		f := fleettest.New(db)
		j := expect.Must(engine.New(engine.Config{Store: db, Fleet: f.Directory, Cluster: f.Cluster, Keys: expect.Must(keyring.Open(dir, nil))}))
		var log bytes.Buffer
		var wg sync.WaitGroup
		defer wg.Wait()
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		wg.Go(func() { _ = j.Run(ctx) })
		wg.Go(func() {
			_ = New(Config{Fleet: f.Directory, Cluster: f.Cluster, Jobs: j, Logger: slog.New(slog.NewTextHandler(&log, nil))}).Run(ctx)
		})
		host := &agentv1.Host{Certificates: []*agentv1.SiteCertificate{{
			Name: "short", Domains: []string{"a.example"}, AutoRenew: true,
			NotBefore: timestamppb.Now(), NotAfter: timestamppb.New(time.Now().Add(90 * time.Second)),
		}}}
		p := accesstest.Owner(uuid.NewString())
		id := signing.Identity{TenantID: p.TenantID, ServerID: uuid.NewString(), AgentID: uuid.NewString()}
		expect.OK(f.Directory.Register(ctx, fleet.Registration{Identity: id, Host: host}))
		expect.Must(f.Presence.Connect(ctx, fleet.Connection{
			Identity: id, Certificate: &x509.Certificate{SerialNumber: big.NewInt(1)},
			Hello: &agentv1.AgentHello{InstanceId: "one", Host: host}, SentAt: time.Now(), End: func(error) {},
		}))
		time.Sleep(7 * DefaultInterval)
		synctest.Wait()
		if got := expect.Must(f.Directory.Get(ctx, engine.Caller(p), id.ServerID)).GetProblems(); len(got) != 1 || got[0].GetJobId() == "" {
			t.Errorf("the problems are %v", got)
		}
		cancel()
		wg.Wait()
		warned := regexp.MustCompile(`SSL_ISSUE job \S+`).FindAllString(log.String(), -1)
		if distinct := slices.Compact(slices.Sorted(slices.Values(warned))); len(warned) < 2 || len(distinct) != len(warned) {
			t.Errorf("each failed attempt should have one warning:\n%s", &log)
		}
	})
}
