package batch

import (
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

const (
	running   = apiv1.BatchState_BATCH_STATE_RUNNING
	paused    = apiv1.BatchState_BATCH_STATE_PAUSED
	stopping  = apiv1.BatchState_BATCH_STATE_STOPPING
	succeeded = apiv1.BatchState_BATCH_STATE_SUCCEEDED
	failed    = apiv1.BatchState_BATCH_STATE_FAILED
	halted    = apiv1.BatchState_BATCH_STATE_HALTED
	cancelled = apiv1.BatchState_BATCH_STATE_CANCELLED

	targetPending   = apiv1.TargetState_TARGET_STATE_PENDING
	targetRunning   = apiv1.TargetState_TARGET_STATE_RUNNING
	targetSucceeded = apiv1.TargetState_TARGET_STATE_SUCCEEDED
	targetFailed    = apiv1.TargetState_TARGET_STATE_FAILED
	targetOffline   = apiv1.TargetState_TARGET_STATE_OFFLINE
	targetSilent    = apiv1.TargetState_TARGET_STATE_SILENT
	targetUnknown   = apiv1.TargetState_TARGET_STATE_UNKNOWN
	targetCancelled = apiv1.TargetState_TARGET_STATE_CANCELLED
	targetSkipped   = apiv1.TargetState_TARGET_STATE_SKIPPED
)

// header is a batch without its request and targets.
type header struct {
	ref
	record *recordv1.Batch
}

func (h header) batch() *apiv1.Batch        { return h.record.GetBatch() }
func (h header) state() apiv1.BatchState    { return h.batch().GetState() }
func (h header) counts() *apiv1.BatchCounts { return h.batch().GetCounts() }
func (h header) cancelling() bool           { return h.record.GetEnding() == cancelled }

func (h header) ended() bool {
	return slices.Contains([]apiv1.BatchState{succeeded, failed, halted, cancelled}, h.state())
}

func (h header) stateName() string {
	return strings.ToLower(strings.TrimPrefix(h.state().String(), "BATCH_STATE_"))
}

// owns tells the batch's own job from one that another caller enqueued with the same idempotency key.
func (h header) owns(job *apiv1.Job) bool {
	if lifecycle.WasLost(job) {
		return true // Nothing says who made it, and only the batch may use its key.
	}
	if job.GetOwner() != nil {
		return proto.Equal(job.GetOwner(), h.owner())
	}
	// v0.1.0 stored no owner. Any caller can write the metadata, so ordered_by is compared too.
	return job.GetMetadata()[MetadataKey] == h.id && job.GetOrderedBy() == h.batch().GetOrderedBy()
}

func (h header) targetSet() targetSet { return targetSet{h.ref, h.record.GetGeneration()} }

// jobID returns the ID that a target's job has, or would have.
func (h header) jobID(t target) string {
	return jobs.ID(h.tenant, t.GetTarget().GetServerId(), t.GetJobKey())
}

func (h header) listKey() string {
	return listPrefix + h.tenant + "/" + timeKey(h.batch().GetCreatedAt().AsTime()) + "/" + h.id
}

func (h header) plan() waves.Plan {
	p := h.batch().GetPlan()
	return waves.Plan{
		Total: int(h.counts().GetTotal()), Canary: int(p.GetCanary()), Parallel: int(p.GetMaxParallel()),
		Budget: int(p.GetMaxFailures()), IgnoreUnreachable: p.GetIgnoreUnreachable(),
		StartTimeout: time.Duration(p.GetExpiresSec()) * time.Second, Soak: time.Duration(p.GetSoakSec()) * time.Second,
	}
}

func (h header) progress() waves.Progress {
	c := h.counts()
	return waves.Progress{
		Wave: int(h.batch().GetWave()), Open: int(c.GetRunning()),
		Failed: int(c.GetFailed()), Unreachable: int(c.GetOffline() + c.GetSilent() + c.GetUnknown()),
	}
}

func countOf(c *apiv1.BatchCounts, state apiv1.TargetState) *uint32 {
	return [...]*uint32{
		targetPending: &c.Pending, targetRunning: &c.Running, targetSucceeded: &c.Succeeded, targetFailed: &c.Failed,
		targetOffline: &c.Offline, targetSilent: &c.Silent, targetUnknown: &c.Unknown, targetCancelled: &c.Cancelled,
		targetSkipped: &c.Skipped,
	}[state]
}

// stop lets no further target start. ending is the state in which the batch will end.
func (h header) stop(ending apiv1.BatchState, reason string) {
	h.record.Ending = ending
	h.batch().State, h.batch().StateReason = stopping, reason
}

// conclude stops a batch whose failure budget is spent, and ends a batch that has nothing left to wait for.
func (h header) conclude(now time.Time) {
	b, c := h.batch(), h.counts()
	if why := h.plan().HaltReason(h.progress()); why != "" && c.GetPending() > 0 && h.state() != stopping {
		h.stop(halted, why)
	}
	switch {
	case c.GetRunning() > 0, c.GetPending() > 0 && h.state() != stopping:
		return
	case c.GetSucceeded() == c.GetTotal():
		b.State, b.StateReason = succeeded, ""
	case h.state() == stopping:
		b.State = h.record.GetEnding()
	default:
		b.State, b.StateReason = failed, ""
	}
	c.Skipped = c.GetPending()
	c.Pending = 0
	b.FinishedAt = timestamppb.New(now)
}

// shown is a target as callers see it. Ending a batch does not rewrite its targets.
func (h header) shown(t target) *apiv1.BatchTarget {
	if h.ended() && t.GetTarget().GetState() == targetPending {
		t.Target.State = targetSkipped
	}
	return t.GetTarget()
}

// update changes a batch in one commit, with all that follows from the change.
// Every change to a target also changes the counts, so a conflict on the header protects the targets too.
func (s *Service) update(
	ctx context.Context, at ref, actor string, change func(*store.Txn, header) error,
) (h header, err error) {
	err = store.Update(ctx, s.Store, at.partition(), func(tx *store.Txn) error {
		h, err = s.loadIn(ctx, tx, at)
		if err != nil {
			return err
		}
		before := header{at, proto.CloneOf(h.record)}
		if err := change(tx, h); err != nil {
			return err
		}
		if proto.Equal(before.record, h.record) {
			tx.Confirm()
			return nil
		}
		now := time.Now()
		h.conclude(now)
		if h.state() != before.state() || h.record.GetEnding() != before.record.GetEnding() {
			if err := s.appendChange(ctx, tx, h, before.state(), actor); err != nil {
				return err
			}
		}
		if h.ended() {
			tx.Delete(openPrefix + at.path())
			tx.Put(at.endedKey(now), nil)
		}
		tx.Hint(at.key(), nil)
		return macrecord.Save(s.Keys, tx, at.key(), h.record)
	})
	return h, err
}

// move gives a target another state, as part of an update.
func (s *Service) move(tx *store.Txn, h header, t target, to outcome) error {
	*countOf(h.counts(), t.GetTarget().GetState())--
	*countOf(h.counts(), to.state)++
	t.Target.State, t.Target.Reason = to.state, to.reason
	t.Target.JobId = to.jobID
	return macrecord.Save(s.Keys, tx, h.targetSet().key(t.position), t.BatchTarget)
}
