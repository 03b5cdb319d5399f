package batch

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestABatchRunsOnTheServersThatItNames(t *testing.T) {
	run(t, 12, func(t *testing.T, s *site) {
		named := func(servers ...string) *apiv1.CreateBatchRequest {
			return &apiv1.CreateBatchRequest{Type: "PING", Servers: servers, IdempotencyKey: "k"}
		}
		expect.Fault(t, expect.Err(s.CreateBatch(s.ctx, s.owner, named("h1", "db*"))), fault.NotFound, "db*")
		both := named("h1")
		both.All = true
		expect.Fault(t, expect.Err(s.CreateBatch(s.ctx, s.owner, both)), fault.InvalidArgs, "only one of")

		third := s.hosts[3].identity.ServerID
		id := expect.Must(s.CreateBatch(s.ctx, s.owner, named("h1*", "h1", third))).GetId()
		b := s.expect(id, "running: h1=pending h10=pending h11=pending h3=pending")
		if len(b.GetServers()) != 3 || expect.Must(s.CreateBatch(s.ctx, s.owner, named(third, "h1", "h1*"))).GetId() != id {
			t.Errorf("the batch names %q, or its repeat is another batch", b.GetServers())
		}
		expect.Fault(t, expect.Err(s.CreateBatch(s.ctx, s.owner, named("h1"))), fault.Conflict, id)
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: id}))
		s.enrol() // Its name matches the pattern, but it was no target.
		s.expect(s.retry(&apiv1.RetryBatchRequest{Id: id, IncludeSkipped: true}), "running: h1=pending h10=pending h11=pending h3=pending")

		narrow := s.key(&apiv1.CreateKeyRequest{Selector: "name=h1"})
		expect.Fault(t, expect.Err(s.GetBatch(s.ctx, narrow, &apiv1.GetBatchRequest{Id: id})), fault.NotFound, id)
		hidden := &apiv1.CreateBatchRequest{Type: "PING", Servers: []string{"h1", "h2"}}
		expect.Fault(t, expect.Err(s.CreateBatch(s.ctx, narrow, hidden)), fault.NotFound, "h2")
		own := expect.Must(s.CreateBatch(s.ctx, narrow, &apiv1.CreateBatchRequest{Type: "PING", Servers: []string{"h*"}})).GetId()
		expect.Must(s.GetBatch(s.ctx, narrow, &apiv1.GetBatchRequest{Id: own}))
		s.expect(own, "running: h1=pending")
	})
}

func TestAnEventListsOnlyTheFirstOfManyServers(t *testing.T) {
	fit := slices.Repeat([]string{"web"}, EventServers)
	whole := strings.Join(fit, ",")
	if all, cut := abridge(fit), abridge(append(fit, "db")); all != whole || cut != whole+",…" {
		t.Errorf("got %q and %q", all, cut)
	}
}

func TestARequestThatNamesNoServersHasTheDigestThatV010Stored(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		stored := expect.Must(s.find(s.ctx, s.owner, s.submit(&apiv1.CreateBatchRequest{}))).record.GetRequestDigest()
		text := `"env=prod" "SHELL" "{\"command\":\"true\"}" 300 [] "" "" "" "" false 0 false`
		if !bytes.Equal(stored, s.Keys.MAC("batch-request", []byte(text))) {
			t.Error("the digest has changed")
		}
	})
}

// keysOfSimilarIDs returns two idempotency keys whose batches' IDs begin alike, and that beginning.
func keysOfSimilarIDs(tenant string) (first, second, prefix string) {
	for i, seen := 0, map[string]string{}; ; i++ {
		second = fmt.Sprint(i)
		prefix = refFor(tenant, second).id[:idprefix.MinLength]
		if first = seen[prefix]; first != "" {
			return first, second, prefix
		}
		seen[prefix] = second
	}
}

func TestABatchIsFoundByAPrefixThatIsUniqueAmongThoseThatTheCallerSees(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		firstKey, secondKey, prefix := keysOfSimilarIDs(s.owner.TenantID)
		get := &apiv1.GetBatchRequest{Id: strings.ToUpper(prefix)}
		expect.Fault(t, expect.Err(s.GetBatch(s.ctx, s.owner, get)), fault.NotFound, prefix)
		older := s.submit(&apiv1.CreateBatchRequest{IdempotencyKey: firstKey})
		time.Sleep(time.Second)
		newer := s.submit(&apiv1.CreateBatchRequest{IdempotencyKey: secondKey, Selector: "name=h0"})
		expect.Fault(t, expect.Err(s.GetBatch(s.ctx, s.owner, get)), fault.InvalidArgs, older)
		if b := expect.Must(s.GetBatch(s.ctx, s.key(&apiv1.CreateKeyRequest{Selector: "name=h0"}), get)); b.GetId() != newer {
			t.Errorf("the narrow key found %s", b.GetId())
		}
		for typed, want := range map[string]string{prefix: newer + older, prefix[:2]: newer + older, older: older, "z": ""} {
			got, req := "", &apiv1.ListBatchesRequest{IdPrefix: typed, PageSize: 1}
			for more := true; more; more = req.GetPageToken() != "" {
				page := expect.Must(s.ListBatches(s.ctx, s.owner, req))
				for _, b := range page.GetBatches() {
					got += b.GetId()
				}
				req.PageToken = page.GetNextPageToken()
			}
			if got != want {
				t.Errorf("the prefix %q lists %q, and not %q", typed, got, want)
			}
		}
		expect.Must(s.CancelBatch(s.ctx, s.owner, &apiv1.CancelBatchRequest{Id: older[:13]}))
		retry := s.retry(&apiv1.RetryBatchRequest{Id: older[:13], IncludeSkipped: true, IdempotencyKey: "k"})
		if s.retry(&apiv1.RetryBatchRequest{Id: older, IncludeSkipped: true, IdempotencyKey: "k"}) != retry {
			t.Error("the whole ID and its prefix are different requests")
		}
	})
}

func TestAListSaysWhatEachBatchRunsUnlessThatIsWithheld(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		s.submit(&apiv1.CreateBatchRequest{Type: "SHELL", ArgsJson: secretArgs})
		ownOnly := s.key(&apiv1.CreateKeyRequest{OwnOutputOnly: true})
		for _, stored := range []string{"today", "by v0.1.0"} {
			shown := expect.Must(s.ListBatches(s.ctx, s.owner, &apiv1.ListBatchesRequest{})).GetBatches()[0]
			withheld := expect.Must(s.ListBatches(s.ctx, ownOnly, &apiv1.ListBatchesRequest{})).GetBatches()[0]
			if shown.GetDescription() != "true" || withheld.GetDescription() != "" {
				t.Errorf("a batch stored %s is described as %q and %q", stored, shown.GetDescription(), withheld.GetDescription())
			}
			s.unlink(func(h header) { h.batch().Description, h.record.Generation = "", "" })
		}
	})
}

func TestABatchsEventSaysWhatChangedAndHowEachTargetEnded(t *testing.T) {
	run(t, 2, func(t *testing.T, s *site) {
		s.start()
		first := s.submit(&apiv1.CreateBatchRequest{MaxParallel: "1", MaxFailures: "0", Metadata: map[string]string{"order": "7"}})
		s.endJobs("f")
		second := s.retry(&apiv1.RetryBatchRequest{Id: first, IncludeSkipped: true, IdempotencyKey: "again"})
		s.endJobs("f")
		stored, _, err := s.Store.Events(s.ctx, ref{tenant: s.owner.TenantID}.partition(), 0, 1000)
		expect.OK(err)
		var details map[string]string
		for _, one := range stored {
			event := new(apiv1.Event)
			expect.OK(store.Decode(store.Record{Value: one.Data}, event))
			if event.GetType() == audit.BatchStateChanged {
				details = event.GetDetails()
			}
		}
		for name, want := range map[string]string{
			"batch_id": second, "previous": "BATCH_STATE_RUNNING", "state": "BATCH_STATE_HALTED", "total": "2", "failed": "1",
			"skipped": "1", "succeeded": "0", "idempotency_key": "again", "metadata.order": "7", "retry_of": first,
			"first_batch_id": first, "selector": "env=prod", "failed_server_name": "h0", "error": "it broke",
		} {
			if details[name] != want {
				t.Errorf("%s is %q, and not %q", name, details[name], want)
			}
		}
	})
}
