package engine

import (
	"context"
	"fmt"
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// saveOutput stores the output that an event has brought.
func (t *txn) saveOutput(e *entry, effects lifecycle.Effects) {
	if effects.Output != nil {
		t.tx.Save(outputPrefix(e.id)+store.Number(effects.Output.GetSeq()), effects.Output)
	}
}

// describeWithOutput describes a job as a principal may see it, with the output in its result if it has one.
func (r *Reader) describeWithOutput(ctx context.Context, p access.Principal, record *recordv1.Job) (*apiv1.Job, error) {
	record = shownTo(p, record)
	job, err := describe(record)
	if err != nil || job.GetResult() == nil || record.GetOutputChunks() == 0 {
		return job, err
	}
	var text strings.Builder
	cursor := outputCursor{store: r.store}
	err = cursor.advance(ctx, record, func(chunk *apiv1.OutputChunk) error {
		if n := chunk.GetSkippedBytes(); n > 0 {
			fmt.Fprintf(&text, "\n[… %d bytes of output left out …]\n", n)
		}
		text.Write(chunk.GetData())
		return nil
	})
	job.Result.Output = strings.ToValidUTF8(text.String(), "\uFFFD")
	return job, err
}

// outputCursor reads one job's output as it grows.
type outputCursor struct {
	store store.Store
	// after is the sequence number of the last chunk that was read.
	after uint64
	// chunks is how many chunks the job had at the last read.
	chunks uint32
}

// advance calls fn with each chunk that the job has printed since the last call.
func (c *outputCursor) advance(ctx context.Context, record *recordv1.Job, fn func(*apiv1.OutputChunk) error) error {
	if record.GetOutputChunks() == c.chunks || record.GetOutputExpired() {
		return nil
	}
	c.chunks = record.GetOutputChunks()
	prefix := outputPrefix(record.GetJob().GetId())
	unread := store.Range{Prefix: prefix, After: prefix + store.Number(c.after), Limit: paging.PageSize}
	for stored, err := range store.All(ctx, c.store, serverOf(record).Partition(), unread) {
		if err != nil {
			return err
		}
		chunk := new(apiv1.OutputChunk)
		if err := store.Decode(stored, chunk); err != nil {
			return err
		}
		if err := fn(chunk); err != nil {
			return err
		}
		c.after = chunk.GetSeq()
	}
	return nil
}

// Output reads a page of what a job has printed so far.
func (r *Reader) Output(
	ctx context.Context, p access.Principal, req *apiv1.GetJobOutputRequest,
) (*apiv1.GetJobOutputResponse, error) {
	record, err := r.Record(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	if record.GetOutputExpired() {
		return &apiv1.GetJobOutputResponse{Expired: true}, nil
	}
	partition, all := serverOf(record).Partition(), store.Range{Prefix: outputPrefix(record.GetJob().GetId())}
	chunks, next, err := store.Page(ctx, r.store, partition, all, req.GetPageSize(), req.GetPageToken())
	if err != nil {
		return nil, err
	}
	page := &apiv1.GetJobOutputResponse{NextPageToken: next}
	for _, stored := range chunks {
		chunk := new(apiv1.OutputChunk)
		if err := store.Decode(stored, chunk); err != nil {
			return nil, err
		}
		page.Chunks = append(page.Chunks, chunk)
	}
	return page, nil
}
