package engine

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const largeBytes = 50_000

var largeText = strings.Repeat("x", largeBytes)

// meteredStore counts the bytes of the records that pass through it.
type meteredStore struct {
	store.Store
	read, written atomic.Int64
}

func (m *meteredStore) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	records, err := m.Store.Get(ctx, p, keys...)
	for _, r := range records {
		m.read.Add(int64(len(r.Value)))
	}
	return records, err
}

func (m *meteredStore) GetSome(ctx context.Context, p store.Partition, _ int, keys ...string) ([]store.Record, error) {
	return m.Get(ctx, p, keys...)
}

func (m *meteredStore) Commit(ctx context.Context, c store.Commit) error {
	m.written.Add(int64(c.Bytes()))
	return m.Store.Commit(ctx, c)
}

func (h *host) meter() *meteredStore {
	m := &meteredStore{Store: h.spy().Store}
	h.spy().Store = m
	return m
}

// large is a request whose order and whose secrets are both large.
func (h *host) large() *apiv1.EnqueueJobRequest {
	return h.request("SHELL", fmt.Sprintf(`{"command": %q, "stdin": "hunter2"}`, largeText))
}

func (h *host) succeedWithData(id string) {
	result := &agentv1.CommandResult{JobId: id, Seq: 1, Outcome: &agentv1.Outcome{DataJson: fmt.Sprintf(`{"text": %q}`, largeText)}}
	frame := &agentv1.Frame{Type: agentv1.EventType_COMMAND_RESULT, Message: must(proto.Marshal(result))}
	must(0, h.link.Handle(h.t.Context(), []Report{{Message: result, Frame: frame}}))
}

func (h *host) stored(key string) bool {
	return must(h.Store.Get(h.t.Context(), h.partition(), key))[0].Version != 0
}

func wantWhole(t *testing.T, what string, job *apiv1.Job) {
	t.Helper()
	args, data := job.GetArgs().AsMap(), job.GetResult().GetData().AsMap()
	if args["command"] != largeText || data["text"] != largeText {
		t.Errorf("%s gave %d args and %d fields of data", what, len(args), len(data))
	}
}

func TestLargePartsAreWrittenOnceAndEveryReaderGetsThem(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		first, req := h.enqueue(h.shell()), h.large()
		req.IdempotencyKey = "large"
		id := h.enqueue(req)
		m := h.meter()
		h.succeed(first)
		h.start(id, 1)
		sent := h.requests[len(h.requests)-1]
		if !strings.Contains(sent.GetArgsJson(), largeText) || !strings.Contains(sent.GetSecrets().GetArgsJson(), "hunter2") {
			t.Errorf("the agent got %.200v", sent)
		}
		if m.written.Load() > largeBytes/2 {
			t.Errorf("the dispatch and the start wrote %d bytes", m.written.Load())
		}

		waited := begin(func() (*apiv1.Job, error) { return h.Wait(t.Context(), operator, &apiv1.WaitJobRequest{Id: id}) })
		h.succeedWithData(id)
		wantWhole(t, "a wait", (<-waited).job)
		wantWhole(t, "a read", h.job(id))
		wantWhole(t, "a repeat", must(h.Enqueue(t.Context(), operator, req)))
		wantWhole(t, "a cancel", h.cancel(id))
		if record := must(h.Record(t.Context(), operator, id)); len(record.GetAnswer().GetMessage()) < largeBytes {
			t.Errorf("the answer for a receipt is %v", record.GetAnswer())
		}
		if data := must(h.Records(t.Context(), []string{id}))[0].GetJob().GetResult().GetData(); data == nil {
			t.Error("an owner gets no data")
		}
		if h.stored(secretsPrefix + id) {
			t.Error("the secrets are kept after the job's end")
		}
		h.pass(DefaultJobRetention + time.Second)
		h.wantNothingStored()
	})
}

func TestAListReadsOnlyTheResultsThatItReturns(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		for range 10 {
			h.succeedWithData(h.enqueue(h.large()))
			time.Sleep(time.Second)
		}
		m := h.meter()
		jobs := must(h.List(t.Context(), operator, &apiv1.ListJobsRequest{PageSize: 1})).GetJobs()
		// The result is stored twice: as the agent signed it, and decoded.
		if len(jobs) != 1 || jobs[0].GetResult().GetData().AsMap()["text"] != largeText || m.read.Load() > largeBytes*5/2 {
			t.Errorf("%d jobs took %d bytes", len(jobs), m.read.Load())
		}
	})
}

func TestADamagedResultIsNamedInAListAndHidesNoOther(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		for range 3 {
			h.succeedWithData(h.enqueue(h.shell()))
			time.Sleep(time.Second)
		}
		newest := h.requests[2].GetJobId()
		h.write(store.Write{Key: resultPrefix + newest, Value: []byte{0xff}})
		for _, job := range must(h.List(t.Context(), operator, new(apiv1.ListJobsRequest))).GetJobs() {
			named, whole := strings.Contains(job.GetError().GetMessage(), "damaged"), job.GetResult().GetData() != nil
			if named == whole || named != (job.GetId() == newest) {
				t.Errorf("the list has %.300v", job)
			}
		}
	})
}

func TestASmallLateResultReplacesALargeAnswer(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		h.start(id, 1)
		unknown := &agentv1.CommandError{JobId: id, Seq: 1, Error: &agentv1.Error{Code: fault.OutcomeUnknown}}
		must(0, h.link.Handle(t.Context(), []Report{{Message: unknown, Frame: &agentv1.Frame{Message: []byte(largeText)}}}))
		h.succeed(id)
		if answer := must(h.Record(t.Context(), operator, id)).GetAnswer(); len(answer.GetMessage()) > 0 {
			t.Errorf("the answer is still %.50v", answer)
		}
	})
}

func TestAJobWhoseOrderIsLostIsRejectedAndItsLaneGoesOn(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		first, lost, next := h.enqueue(h.shell()), h.enqueue(h.large()), h.enqueue(h.shell())
		h.write(store.Write{Key: orderPrefix + lost, Delete: true})
		if repaired := h.repair(); len(repaired) != 1 {
			t.Errorf("the check named %q", repaired)
		}
		h.succeed(first)
		must(0, h.link.Handle(t.Context(), nil))
		h.wantSent(first, next)
		h.wantState(lifecycle.Rejected, lost)
	})
}

// storeAsFirstRelease rewrites a job with its parts in its record, and with no index entry for its state.
func (h *host) storeAsFirstRelease(id string) {
	ctx := h.t.Context()
	must(0, store.Update(ctx, h.Store, h.partition(), func(tx *store.Txn) error {
		record := must(readJob(ctx, h.Store, id))
		record.SealedSecrets = must(h.Store.Get(ctx, h.partition(), secretsPrefix+id))[0].Value
		for _, key := range append(partKeys(id), listKey(record.GetJob(), record.GetStateFacet())) {
			tx.Delete(key)
		}
		record.OrderBytes, record.SecretsBytes, record.ResultBytes, record.StateFacet = 0, 0, 0, ""
		tx.Save(jobKey(id), record)
		return nil
	}))
}

func TestJobsOfTheFirstReleaseReadTheSameBeforeAndAfterTheirUpgrade(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		ended := h.enqueue(h.large())
		h.succeedWithData(ended)
		running, waiting := h.enqueue(h.large()), h.enqueue(h.large())
		before := map[string]*apiv1.Job{}
		for _, id := range []string{ended, running, waiting} {
			before[id] = h.job(id)
			h.storeAsFirstRelease(id)
		}
		check := func(upgraded bool) {
			t.Helper()
			for id, want := range before {
				state := must(readState(t.Context(), h.Store, id))
				if !proto.Equal(h.job(id), want) || (proto.Size(state) < largeBytes) != upgraded {
					t.Errorf("job %s has changed, or its record has %d bytes", id, proto.Size(state))
				}
			}
			queued := &apiv1.ListJobsRequest{States: []apiv1.JobState{lifecycle.Queued}}
			if listed := must(h.List(t.Context(), operator, queued)).GetJobs(); len(listed) != 1 {
				t.Errorf("%d jobs are listed as queued", len(listed))
			}
		}
		check(false)
		stop := h.runInBackground()
		time.Sleep(time.Second)
		stop()
		check(true)
		h.succeed(running)
		if sent := h.requests[len(h.requests)-1]; sent.GetJobId() != waiting || sent.GetSecrets() == nil {
			t.Errorf("the agent got %.200v", sent)
		}
	})
}
