//go:build linux

package recovery_test

import (
	"fmt"
	"net/http"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAFullStoreStartsBacksUpRevokesCancelsAndMakesRoom(t *testing.T) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		disk := newDiskOf(t, 32)
		s := siteOn(t, disk)
		s.surviveFullStore(disk.fill, "disk")
	})
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		r := testbed.Redis(t, "--maxmemory-policy", "volatile-lru")
		r.DocumentedUser("pw")
		s := newSite(t, harness.Store("redis://yakgate:pw@"+r.Addr))
		s.surviveFullStore(func() {
			r.Do("config", "set", "maxmemory", expect.Must(strconv.Atoi(r.Info("used_memory")))-2<<20)
		}, "maxmemory")
		if keyspace := r.Info("db0"); !strings.Contains(keyspace, ",expires=0,") {
			t.Errorf("some keys expire: %s", keyspace)
		}
	})
}

func (s *site) awaitMetric(line string) {
	s.t.Helper()
	testbed.Eventually(s.t, line, func() bool {
		_, page := s.Ops("/metrics")
		return strings.Contains(page, "\n"+line+"\n")
	})
}

// surviveFullStore goes through all that an operator does about a full store. limit takes away the room
// that the store has left, and cause is how an error names that.
func (s *site) surviveFullStore(limit func(), cause string) {
	t, gate, never := s.t, newGate(s.t), newGate(s.t)
	folder := harness.AgentConfig(fmt.Sprintf("folders: {app: {dir: %q}}", t.TempDir()))
	a, away := s.Agent("web-1", folder), s.Agent("web-2")
	away.Stop()
	inLane := func(word string, then ...string) *apiv1.EnqueueJobRequest {
		req := s.marked(a, word, then...)
		req.Lane = word
		return req
	}
	const outputBytes = 600_000
	output := fmt.Sprint("head -c ", outputBytes*3/4, " /dev/urandom | base64 -w0")
	var old string
	for n := range 10 {
		old = s.Await(s.send(a, fmt.Sprint("old-", n), output), succeeded).GetId()
	}
	finishing := s.Enqueue(inLane("finishing", gate.wait(), output)).GetId()
	endless := s.Enqueue(inLane("endless", never.wait())).GetId()
	batch := expect.Must(s.Client.Batches.CreateBatch(s.Context(), &apiv1.CreateBatchRequest{
		All: true, Type: "SHELL", ArgsJson: s.marked(a, "batch", never.wait()).GetArgsJson(), IgnoreUnreachable: true,
	}))
	for _, word := range []string{"finishing", "endless", "batch"} {
		s.awaitMark(word)
	}
	waiting := s.send(away, "waiting")
	s.cli(0, "config", "apply", "app", write(t, "app.yaml", "n: 1\n"), "--path", "app/app.yaml", "--all")
	key := expect.Must(s.Client.Access.CreateKey(s.Context(), &apiv1.CreateKeyRequest{Name: "lost", Role: apiv1.Role_ROLE_VIEWER}))
	token := s.Token()

	limit()
	// Much larger jobs can leave the reserve in free pages that are too scattered for the result below.
	fillers := 0
	enqueue := func() error {
		fillers++
		once := s.backend(client.WithRetry(0))
		return expect.Err(once.Enqueue(s.Context(), inLane(fmt.Sprint("new-", fillers), ": "+strings.Repeat("x", 30_000))))
	}
	for enqueue() == nil {
		if fillers == 600 {
			t.Fatal("the store never became full")
		}
	}
	t.Log("a running job's result is stored")
	gate.open()
	if got := len(s.Await(finishing, succeeded).GetResult().GetOutput()); got != outputBytes {
		t.Errorf("the output has %d bytes, want %d", got, outputBytes)
	}

	t.Log("the gateway starts, is ready, and says that the store is full")
	s.Kill()
	s.Start()
	s.awaitMetric("yakgate_store_full 1")
	awaitLog(t, s.Log, "the store is full", cause)

	t.Log("it revokes and cancels")
	expect.Must(s.Client.Access.RevokeKey(s.Context(), &apiv1.RevokeKeyRequest{Id: key.GetKey().GetId()}))
	_, err := s.As(key.GetSecret()).Client.Access.WhoAmI(s.Context(), new(apiv1.WhoAmIRequest))
	expect.Fault(t, err, fault.Unauthorized, "revoked")
	s.cli(0, "token", "revoke", token)
	s.cli(0, "rollout", "abort", "app")
	expect.Must(s.Client.Jobs.CancelJob(s.Context(), &apiv1.CancelJobRequest{Id: endless}))
	s.Await(endless, cancelled)
	expect.Must(s.Client.Batches.CancelBatch(s.Context(), &apiv1.CancelBatchRequest{Id: batch.GetId()}))
	testbed.Eventually(t, "the batch to end", func() bool {
		now := expect.Must(s.Client.Batches.GetBatch(s.Context(), &apiv1.GetBatchRequest{Id: batch.GetId()}))
		return now.GetState() == apiv1.BatchState_BATCH_STATE_CANCELLED
	})
	expect.Must(s.Client.Fleet.RevokeAgent(s.Context(), &apiv1.RevokeAgentRequest{Name: away.Name}))
	s.Await(waiting, cancelled, rejected)

	t.Log("it is backed up, and exports its log")
	backup, export := filepath.Join(t.TempDir(), "backup"), filepath.Join(t.TempDir(), "export")
	s.cli(0, "backup", "--out", backup)
	if size := len(read(t, backup)); size < 10*outputBytes*3/4 {
		t.Errorf("the backup has only %d bytes", size)
	}
	s.cli(0, "audit", "export", "--out", export)
	s.cli(0, "audit", "verify", export)
	err = enqueue()
	expect.Fault(t, err, fault.Unavailable, "the store is full")
	wantText(t, err.Error(), cause, "shorter retention")
	if status, why := s.Ops("/readyz"); status != http.StatusOK {
		t.Errorf("the gateway is not ready: %s", why)
	}

	t.Log("a shorter retention makes room")
	s.Stop()
	s.Start(harness.Flags("--output-retention", "1s", "--event-retention", "1s"))
	testbed.Eventually(t, "old output to be dropped", func() bool { return s.job(old).GetResult().GetOutputExpired() })
	testbed.Eventually(t, "the log to be trimmed", func() bool {
		status := expect.Must(s.Client.Audit.GetAuditStatus(s.Context(), new(apiv1.GetAuditStatusRequest)))
		for _, p := range status.GetPartitions() {
			if p.GetTrimmed() > 0 {
				return true
			}
		}
		return false
	})
	s.awaitMetric("yakgate_store_full 0")
	s.works(a, "again")
}
