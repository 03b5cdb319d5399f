package seal

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// jobEvents gathers the events that a receipt shows. They may be added in any order.
type jobEvents struct {
	job                   *apiv1.Job
	filter                audit.Filter
	orderHash, answerHash string
	// end is the event that gave the job its state. lateReport is the agent's report on a job that had an outcome.
	enqueue, answer, lateReport, end *recordv1.ProvenEvent
	// verdicts may include those of an earlier job that had the same ID.
	verdicts []*recordv1.ProvenEvent
}

func (j *jobEvents) add(seq uint64, data []byte) {
	e := j.filter.Match(data)
	if e == nil || audit.LeavesState(e.GetType()) {
		return
	}
	proven, details := &recordv1.ProvenEvent{Seq: seq, Event: data}, e.GetDetails()
	keepLatest := func(kept **recordv1.ProvenEvent, wanted bool) {
		if wanted && seq > (*kept).GetSeq() {
			*kept = proven
		}
	}
	// An idempotency key that is reused after its retention gives the same job ID, so the order must match too.
	keepLatest(&j.enqueue, e.GetType() == audit.JobEnqueued && details[audit.OrderHash] == j.orderHash)
	keepLatest(&j.answer, j.answerHash != "" && details[audit.AnswerHash] == j.answerHash)
	keepLatest(&j.lateReport, details[audit.AgentSays] != "")
	isVerdict := e.GetType() == audit.JobResolved
	keepLatest(&j.end, e.GetJobState() == j.job.GetState() && (isVerdict || j.job.GetResolvedBy() == ""))
	if isVerdict {
		j.verdicts = append(j.verdicts, proven)
	}
}

// ofThisJob leaves out the events that are nil, or from before the job's enqueue.
func (j *jobEvents) ofThisJob(events ...*recordv1.ProvenEvent) []*recordv1.ProvenEvent {
	return slices.DeleteFunc(slices.Clone(events), func(e *recordv1.ProvenEvent) bool {
		return e == nil || e.GetSeq() < j.enqueue.GetSeq()
	})
}

func (j *jobEvents) complete() bool {
	verdicts := 0
	for _, by := range []string{j.job.GetResolvedBy(), j.job.GetReviewedBy()} {
		if by != "" {
			verdicts++
		}
	}
	reported := j.job.GetReportedState() != apiv1.JobState_JOB_STATE_UNSPECIFIED
	return j.enqueue != nil && j.end.GetSeq() >= j.enqueue.GetSeq() && (j.answerHash == "" || j.answer != nil) &&
		(!reported || j.lateReport.GetSeq() > j.enqueue.GetSeq()) && len(j.ofThisJob(j.verdicts...)) >= verdicts
}

func (j *jobEvents) inLogOrder() []*recordv1.ProvenEvent {
	events := append(j.ofThisJob(j.verdicts...), j.ofThisJob(j.lateReport)...)
	events = append(events, j.enqueue, cmp.Or(j.answer, j.end), j.end)
	slices.SortFunc(events, func(a, b *recordv1.ProvenEvent) int { return cmp.Compare(a.GetSeq(), b.GetSeq()) })
	return slices.Compact(events)
}

// inReceiptOrder puts the job's end last, because the verifier of v0.1.0 credits the state to the last event's actor.
func (j *jobEvents) inReceiptOrder() []*recordv1.ProvenEvent {
	return append(slices.DeleteFunc(j.inLogOrder(), func(e *recordv1.ProvenEvent) bool { return e == j.end }), j.end)
}

// findEvents returns the events for a job's receipt. It first reads the files that cover the times at
// which the job was created, resolved and finished. Only if that is not enough does it read the other
// files of the job's lifetime.
func findEvents(ctx context.Context, lineage []archive.Piece, record *recordv1.Job) (*jobEvents, error) {
	job := record.GetJob()
	j := &jobEvents{
		filter:    audit.Filter{TenantID: job.GetTenantId(), JobID: job.GetId()},
		job:       job,
		orderHash: archive.HexHash(record.GetOrder().GetOrder()),
	}
	if record.GetAnswer() != nil {
		j.answerHash = archive.HexHash(record.GetAnswer().GetMessage())
	}
	created, finished := job.GetCreatedAt().AsTime(), time.Now()
	if job.GetFinishedAt() != nil {
		finished = job.GetFinishedAt().AsTime()
	}
	periods := [][2]time.Time{{created, created}, {finished, finished}}
	for _, entry := range record.GetTimeline() {
		if at := entry.GetTime().AsTime(); entry.GetEvent() == audit.JobResolved || entry.GetEvent() == audit.JobContradicted {
			periods = append(periods, [2]time.Time{at, at})
		}
	}
	periods = append(periods, [2]time.Time{created.Add(-wirelimit.ClockSkew), finished.Add(wirelimit.ClockSkew)})
	read := make([]bool, len(lineage))
	for _, period := range periods {
		for i, p := range lineage {
			if read[i] || j.complete() || !p.Overlaps(period[0], period[1]) {
				continue
			}
			read[i] = true
			_, err := p.Replay(func(b *archive.Builder, event []byte) error {
				if p.After <= b.Seq() && b.Seq() < p.Through {
					j.add(b.Seq()+1, event)
				}
				return nil
			})
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return nil, err
			}
		}
	}
	if !j.complete() {
		return nil, remedy.EventsMissing.Of(fault.New(fault.NotFound,
			"this gateway's sealed log has no events that match the record of job %s: "+
				"its audit folder lacks them, or its record was changed in the store",
			job.GetId()))
	}
	return j, nil
}
