package cluster

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// records counts all that either kind of store holds beside its events, through a backup. It leaves out the
// agents' certificates, which stay for days after their last job, and the answers that stay for a day after their calls.
func records(t *testing.T, g *harness.Gateway) int {
	t.Helper()
	dir := withCredentials(t, g)
	restored := restore(t, backUp(t, g), dir, "", "--json")
	wantExit(t, restored, 0)
	var report struct {
		Records int `json:"records,string"`
	}
	check(t, json.Unmarshal([]byte(restored.Stdout), &report))
	db, err := boltstore.Open(filepath.Join(dir, "store.db"))
	check(t, err)
	defer db.Close()
	for _, prefix := range []string{"job-certificate/", "keyed-call/"} {
		lasting, err := store.ScanAcross(t.Context(), db, store.Range{Prefix: prefix, Limit: 1000})
		check(t, err)
		report.Records -= len(lasting)
	}
	return report.Records
}

// churn makes some of each thing that a store must let go of again.
func churn(t *testing.T, g *harness.Gateway, a *harness.Agent) (jobs int) {
	t.Helper()
	moment := durationpb.New(time.Millisecond)
	for ; jobs < 15; jobs++ {
		req := a.Shell("echo output")
		req.Metadata = map[string]string{"order": fmt.Sprint(jobs)}
		// On a slow machine it may expire, or be dropped before its end is read.
		if _, err := g.Client.Run(g.Context(), req); !fault.Is(err, fault.NotFound) {
			check(t, err)
		}
	}
	g.Token(&apiv1.CreateTokenRequest{Ttl: moment})
	_, err := g.Client.Access.CreateKey(g.Context(), &apiv1.CreateKeyRequest{Name: "brief", Role: apiv1.Role_ROLE_VIEWER, Ttl: moment})
	check(t, err)
	passing := g.Agent("passing")
	wantExit(t, g.CLI("run", "PING", "-l", "!absent", "--detach"), 0)
	passing.Kill()
	wantExit(t, g.CLI("agent", "decommission", passing.Name), 0)
	return jobs
}

func TestRetentionTakesTheStoreBackToItsSizeAndKeepsWhatIsLive(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g := harness.Start(t, store, harness.Flags("--recovery-window", "0s"))
		a, w := g.Agent("web"), harness.NewWitness(t)
		wait, open := gate(t)
		req := marking(a, w, "live", wait)
		req.Lane = "live"
		live := g.Enqueue(req)
		g.Await(live.GetId(), running)
		g.Stop()
		g.Start(harness.Flags("--job-retention", "4s", "--output-retention", "1s", "--event-retention", "1s", "--cert-ttl", "10s"))
		awaitOn(t, g, a.Name)
		g.Process.Await("the spent token to be dropped", func() bool {
			list, err := g.Client.Tokens.ListTokens(g.Context(), new(apiv1.ListTokensRequest))
			return err == nil && len(list.GetTokens()) == 0
		})
		export(t, g) // a partition gets a record when it is first sealed
		size := func() int {
			n := records(t, g)
			for _, p := range auditStatus(t, g).GetPartitions() {
				n -= int(min(p.GetSealed(), 1))
			}
			return n
		}
		before := size() + 1 // A tenant's first batch leaves the record that guards its limit on open batches.

		jobs := churn(t, g, a)
		marks := auditStatus(t, g).GetPartitions()
		g.Process.Await("the events to leave the store", func() bool {
			return !slices.ContainsFunc(auditStatus(t, g).GetPartitions(), func(p *apiv1.AuditPartition) bool { return p.GetTrimmed() < marks[p.GetPartition()].GetHead() })
		})
		testbed.Eventually(t, "the ended jobs to be dropped", func() bool { return len(listJobs(t, g)) == 1 })
		testbed.Eventually(t, fmt.Sprintf("the store to be back at %d records", before), func() bool {
			time.Sleep(time.Second) // a look costs a backup and a restore
			return size() == before
		})

		g.Await(live.GetId(), running)
		open()
		wantOnce(t, w, "live")
		log, err := os.Open(export(t, g))
		check(t, err)
		defer log.Close()
		keys, err := keyring.Open(withCredentials(t, g), nil)
		check(t, err)
		enqueued := 0
		report, err := receipt.VerifyEvents(log, keys.Pin(), func(e *apiv1.Event, _ bool) error {
			if e.GetType() == audit.JobEnqueued {
				enqueued++
			}
			return nil
		})
		if !report.GetOk() || enqueued < jobs+1 {
			t.Errorf("the export has %d of %d jobs: %v (%v)", enqueued, jobs+1, report, err)
		}
	})
}
