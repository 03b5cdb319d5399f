package engine

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func outputKey(id string, seq uint64) string { return outputPrefix(id) + store.Number(seq) }

// saveOutput stores the output that an event has brought.
func (t *txn) saveOutput(e *entry, effects lifecycle.Effects) {
	if effects.Output != nil {
		t.tx.Save(outputKey(e.id, effects.Output.GetSeq()), effects.Output)
	}
}

// trimOutput drops the oldest chunks of a job's tail until its output is within the limit. The newest chunk always
// stays. A damaged chunk stops it until the repair, and the rules bound the output meanwhile.
func (t *txn) trimOutput(ctx context.Context, e *entry) error {
	oldest := store.Range{
		Prefix: outputPrefix(e.id), Limit: 4,
		After: outputKey(e.id, lifecycle.TailSeq), Before: outputKey(e.id, lifecycle.TailSeq+e.GetTailPosition()),
	}
	for ; lifecycle.OverOutputLimit(e.Job); oldest.Limit *= 2 {
		page, err := t.scan(ctx, oldest)
		if isDamaged(err) {
			return nil
		}
		if err != nil || len(page) == 0 {
			return err
		}
		for _, stored := range page {
			chunk := new(apiv1.OutputChunk)
			if !lifecycle.OverOutputLimit(e.Job) || store.Decode(stored, chunk) != nil {
				return nil //nolint:nilerr // the integrity check reports a chunk that cannot be decoded
			}
			t.tx.Delete(stored.Key)
			lifecycle.DropChunk(e.Job, chunk)
			e.changed = true
			oldest.After = stored.Key
		}
	}
	return nil
}

// tailPacer slows down an agent that sends tails faster than it should. It allows twice wirelimit.TailRate, and
// bursts for the commands that end together, so an agent that keeps to the protocol does not wait.
type tailPacer struct{ limiter *rate.Limiter }

// pause charges a number of bytes, and returns how long the agent's next reports must wait.
func (p *tailPacer) pause(size int) time.Duration {
	const burst = 16 * wirelimit.TailRate
	if size == 0 {
		return 0
	}
	if p.limiter == nil {
		p.limiter = rate.NewLimiter(2*wirelimit.TailRate, burst)
	}
	return p.limiter.ReserveN(time.Now(), min(size, burst)).Delay()
}

// outputTotals sums up the chunks that are stored for a job.
type outputTotals struct {
	chunks         uint32
	bytes, skipped uint64
	// lastInHead is the number of the last chunk before the tail.
	lastInHead, tailPosition uint64
}

func sumOutput(ctx context.Context, s store.Store, record *recordv1.Job) (sum outputTotals, err error) {
	cursor := outputCursor{store: s}
	err = cursor.read(ctx, record, func(chunk *apiv1.OutputChunk) error {
		sum.chunks++
		sum.bytes += uint64(len(chunk.GetData()))
		sum.skipped += chunk.GetSkippedBytes()
		if chunk.GetSeq() > lifecycle.TailSeq {
			sum.tailPosition = chunk.GetSeq() - lifecycle.TailSeq
		} else {
			sum.lastInHead = chunk.GetSeq()
		}
		return nil
	})
	return sum, err
}

// countGaps adds up the gaps in output that v0.1.0 stored. It leaves damaged output uncounted until its repair.
func (t *txn) countGaps(ctx context.Context, e *entry) error {
	if !lifecycle.GapsUncounted(e.Job) {
		return nil
	}
	sum, err := sumOutput(ctx, t.store, e.Job)
	if isDamaged(err) {
		return nil
	}
	if err != nil {
		return readError{err}
	}
	lifecycle.SetSkipped(e.Job, sum.skipped)
	e.changed = true
	return nil
}

// adoptOutput gives the output that is stored under a job's ID to a record that replaces a lost one.
func (t *txn) adoptOutput(ctx context.Context, e *entry) error {
	sum, err := sumOutput(ctx, t.store, e.Job)
	e.OutputChunks = sum.chunks
	e.OutputBytes = sum.bytes
	e.LastEvent = sum.lastInHead
	e.TailPosition = sum.tailPosition
	lifecycle.SetSkipped(e.Job, sum.skipped)
	return err
}

// stateLostOutput corrects the record of a job whose chunks are not all stored. It returns a chunk, without a
// number, that states the bytes whose loss the remaining chunks do not show.
func stateLostOutput(ctx context.Context, s store.Store, record *recordv1.Job) (*apiv1.OutputChunk, error) {
	sum, err := sumOutput(ctx, s, record)
	if err != nil {
		return nil, err
	}
	lost := record.GetOutputBytes() - min(sum.bytes, record.GetOutputBytes())
	skipped := lost + record.GetOutputSkipped()
	if !record.GetOutputCounted() {
		skipped = lost + sum.skipped
	}
	record.OutputBytes = sum.bytes
	record.OutputChunks = sum.chunks + 1
	lifecycle.SetSkipped(record, skipped)
	return &apiv1.OutputChunk{SkippedBytes: skipped - min(skipped, sum.skipped+record.GetOutputUnstated())}, nil
}
