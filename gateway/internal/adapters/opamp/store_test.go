package opamp_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/gateway/maintenance"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// withStore stops the gateway, lets fn at its store, and starts it again.
func (g *site) withStore(fn func(store.Store)) {
	g.t.Helper()
	g.stop()
	s, err := datadir.Dir(g.config.DataDir).OpenStore(g.t.Context(), datadir.Redis{}, nil)
	check(g.t, err)
	fn(s)
	check(g.t, s.Close())
	g.run()
}

func TestAfterARestoreAgentsGoOnAndWaitingJobsAreUnknown(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	job := g.enqueue("a", "AGENT_RESTART", "")
	var backup bytes.Buffer
	stream, err := g.Admin.Backup(t.Context(), new(apiv1.BackupRequest))
	for err == nil {
		chunk, failure := stream.Recv()
		backup.Write(chunk.GetData())
		err = failure
	}
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	a.pollFor("the restart", func(m *down) bool { return m.GetCommand() != nil })

	g.stop()
	credentials := os.DirFS(filepath.Join(g.config.DataDir, "credentials"))
	g.place()
	check(t, os.CopyFS(filepath.Join(g.config.DataDir, "credentials"), credentials))
	_, err = maintenance.Restore(t.Context(), g.config, &backup, false)
	check(t, err)
	g.run()
	wantNothing(t, a.begin())
	g.awaitJob(job, apiv1.JobState_JOB_STATE_UNKNOWN)
	wantNothing(t, a.poll())
	g.agent("b", a.secret).wantRefusal("expired")
}

func TestAnOrderThatWasChangedInTheStoreIsNotCarried(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	job := g.enqueue("a", "AGENT_RESTART", "")
	g.withStore(func(s store.Store) {
		partition := fleet.Server{TenantID: job.GetTenantId(), ID: job.GetServerId()}.Partition()
		check(t, store.Update(t.Context(), s, partition, func(tx *store.Txn) error {
			record := new(recordv1.Job)
			_, err := tx.Load(t.Context(), "job/"+job.GetId(), record)
			record.Order.Order = bytes.Replace(record.GetOrder().GetOrder(), []byte("key:"), []byte("kez:"), 1)
			tx.Save("job/"+job.GetId(), record)
			return err
		}))
	})
	a.web = nil
	wantNothing(t, a.begin())
	g.awaitJob(job, apiv1.JobState_JOB_STATE_REJECTED)
}

func TestADecommissionedUIDStaysOutAfterItsRecordsAreDropped(t *testing.T) {
	t.Parallel()
	g := start(t, func(c *gateway.Config) {
		c.Retention.Jobs, c.Agents.CertTTL, c.Agents.RecoveryWindow = time.Second, time.Second, -1
	})
	a := g.agent("a", g.token("a"))
	a.begin()
	gone, err := g.Fleet.DecommissionAgent(t.Context(), &apiv1.DecommissionAgentRequest{Name: "a"})
	check(t, err)
	testbed.Eventually(t, "the fleet to drop it", func() bool {
		return bytes.Contains(a.post(a.encode(a.full())).body, []byte("new instance UID"))
	})
	_, err = g.Fleet.GetAgent(t.Context(), &apiv1.GetAgentRequest{Name: "a"})
	wantCode(t, err, fault.NotFound, "no agent")

	id := fleet.Server{TenantID: gone.GetTenantId(), ID: gone.GetServerId()}
	testbed.Eventually(t, "its report to be dropped", func() (dropped bool) {
		g.withStore(func(s store.Store) {
			records, err := s.Get(t.Context(), id.Partition(), "opamp/agent/"+id.String())
			check(t, err)
			dropped = !bytes.Contains(records[0].Value, []byte("service.name"))
		})
		return dropped
	})
	a.web = nil
	a.wantRefusal("decommissioned")
}
