package engine

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// wantDropped checks that nothing of an unknown job is stored, and that the log's last event says so.
func (h *host) wantDropped(id string) {
	h.t.Helper()
	expect.Fault(h.t, expect.Err(h.Get(h.t.Context(), operator, id)), fault.NotFound, "retention")
	filter := audit.Filter{TenantID: operator.TenantID, JobID: id}
	last, _, err := audit.NewReader(h.Store).ListBack(h.t.Context(), filter, "", 1)
	if err != nil || last[0].GetType() != audit.JobDropped || last[0].GetJobState() != lifecycle.Unknown {
		h.t.Errorf("the job's last event is %v (%v)", last, err)
	}
}

func TestAnUnknownJobIsKeptWithItsOutputForTheStatedTimeAndThenDroppedAloud(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		var log strings.Builder
		h.observer.logger = slog.New(slog.NewTextHandler(&log, nil))
		req := h.shell()
		req.IdempotencyKey = "once"
		id := h.enqueue(req)
		h.start(id, 1)
		h.report(&agentv1.CommandLog{JobId: id, Seq: 1, Data: []byte("half done")})
		h.lose(id)
		h.revoke() // so that the agent is never told to stop the job
		job := h.job(id)
		if kept := job.GetKeptUntil().AsTime().Sub(job.GetFinishedAt().AsTime()); kept != lifecycle.UnknownRetention {
			t.Errorf("the job is to be kept for %s", kept)
		}

		h.pass(lifecycle.UnknownRetention - time.Second)
		output := must(h.Output(t.Context(), operator, &apiv1.GetJobOutputRequest{Id: id}))
		if h.enqueue(req); len(output.GetChunks()) != 1 {
			t.Errorf("within its retention the output is %v", output)
		}
		h.wantState(lifecycle.Unknown, id)

		h.pass(2 * time.Second)
		h.wantDropped(id)
		h.wantNothingStored()
		if !strings.Contains(log.String(), `has been dropped" job_id=`+id) {
			t.Errorf("the log has %s", log.String())
		}
	})
}

func TestAJobThatIsSettledAtTheLastMomentGetsAFullRetention(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		h.lose(id)
		h.pass(lifecycle.UnknownRetention - time.Second)
		must(h.Resolve(t.Context(), operator, &apiv1.ResolveJobRequest{Id: id, State: lifecycle.Failed}))
		h.pass(DefaultJobRetention - time.Second)
		if job := h.job(id); job.GetState() != lifecycle.Failed || job.GetKeptUntil() != nil {
			t.Errorf("got %v", job)
		}
	})
}

func TestUnknownJobsOfTheFirstReleaseAreFoundAndGetTheWholeTime(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		var ids []string
		for range upgradePage + 1 {
			id := h.enqueue(h.shell())
			h.start(id, 1)
			h.report(&agentv1.CommandError{JobId: id, Seq: 1, Error: &agentv1.Error{Code: fault.OutcomeUnknown}})
			ids = append(ids, id)
		}
		must(0, store.Update(t.Context(), h.Store, h.partition(), func(tx *store.Txn) error {
			for _, record := range must(h.Records(t.Context(), ids)) {
				id := record.GetJob().GetId()
				tx.Delete(dueKey(record.GetDue(), id))
				record.Due = 0
				record.Job.KeptUntil = nil
				tx.Save(jobKey(id), record)
			}
			return nil
		}))
		h.pass(4 * lifecycle.UnknownRetention)

		stop := h.runInBackground()
		time.Sleep(time.Second)
		stop()
		h.pass(lifecycle.UnknownRetention - time.Minute)
		h.wantState(lifecycle.Unknown, ids...)
		h.pass(time.Minute)
		for _, id := range ids {
			h.wantDropped(id)
		}

		h.spy().onScan = func() { t.Error("the partition is searched again") }
		must(0, h.upgrade.round(t.Context(), &cluster.Lease{Partition: h.partition()}))
	})
}
