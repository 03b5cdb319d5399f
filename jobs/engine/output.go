package engine

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/textcut"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// describeWithOutput describes a job as a principal may see it, with the output in its result if it has one.
func (r *Reader) describeWithOutput(ctx context.Context, p access.Principal, record *recordv1.Job) (*apiv1.Job, error) {
	record = shownTo(p, record)
	job, err := describe(record)
	if err != nil || job.GetResult() == nil || record.GetOutputChunks() == 0 {
		return job, err
	}
	text := outputText{held: map[agentv1.OutputStream][]byte{}, resuming: map[agentv1.OutputStream]bool{}}
	cursor := outputCursor{store: r.store}
	err = cursor.advance(ctx, record, func(chunk *apiv1.OutputChunk) error {
		text.add(chunk)
		return nil
	})
	job.Result.Output = text.finish()
	if lifecycle.GapsUncounted(record) {
		job.Result.Truncated = text.skipped > 0
		job.Result.SkippedBytes = text.skipped
	}
	return job, err
}

// outputText joins chunks into a result's output. Some agents end a chunk anywhere, so it holds the start of a
// character until that stream's next chunk, and leaves out the remains of a character that a gap has cut.
type outputText struct {
	text    strings.Builder
	skipped uint64
	held    map[agentv1.OutputStream][]byte
	// resuming has the streams that have had no chunk since the last gap.
	resuming map[agentv1.OutputStream]bool
}

var outputStreams = []agentv1.OutputStream{
	agentv1.OutputStream_OUTPUT_STREAM_STDOUT, agentv1.OutputStream_OUTPUT_STREAM_STDERR,
}

func (o *outputText) add(chunk *apiv1.OutputChunk) {
	if n := chunk.GetSkippedBytes(); n > 0 {
		o.skipped += n
		fmt.Fprintf(&o.text, "\n[… %d bytes of output left out …]\n", n)
		for _, stream := range outputStreams {
			o.held[stream] = nil
			o.resuming[stream] = true
		}
	}
	stream, data := chunk.GetStream(), chunk.GetData()
	if !slices.Contains(outputStreams, stream) {
		stream = outputStreams[0]
	}
	if o.resuming[stream] && len(data) > 0 {
		o.resuming[stream] = false
		data = textcut.FromCharacter(data)
	}
	if held := o.held[stream]; len(held) > 0 {
		data = slices.Concat(held, data)
	}
	whole := textcut.WholeCharacters(data)
	o.text.Write(whole)
	o.held[stream] = data[len(whole):]
}

func (o *outputText) finish() string {
	for _, stream := range outputStreams {
		o.text.Write(o.held[stream])
	}
	return strings.ToValidUTF8(o.text.String(), "\uFFFD")
}

// outputCursor reads one job's output as it grows. In the tail, it sets each chunk's SkippedBytes to the number of
// bytes that this cursor missed before the chunk.
type outputCursor struct {
	store store.Store
	// after is the sequence number of the last chunk that was read.
	after uint64
	// chunks and tailPosition are the job's at the last read.
	chunks       uint32
	tailPosition uint64
}

// advance calls fn with each chunk that the job has printed since the last call, and that is still stored.
func (c *outputCursor) advance(ctx context.Context, record *recordv1.Job, fn func(*apiv1.OutputChunk) error) error {
	if record.GetOutputChunks() == c.chunks && record.GetTailPosition() == c.tailPosition || record.GetOutputExpired() {
		return nil
	}
	c.chunks = record.GetOutputChunks()
	c.tailPosition = record.GetTailPosition()
	return c.read(ctx, record, fn)
}

// read calls fn with each stored chunk after the cursor. Unlike advance, it reads the store even if the job's
// record shows no new output.
func (c *outputCursor) read(ctx context.Context, record *recordv1.Job, fn func(*apiv1.OutputChunk) error) error {
	id := record.GetJob().GetId()
	unread := store.Range{Prefix: outputPrefix(id), After: outputKey(id, c.after), Limit: paging.PageSize}
	for stored, err := range store.All(ctx, c.store, serverOf(record).Partition(), unread) {
		if err != nil {
			return err
		}
		chunk, err := c.next(stored)
		if err != nil {
			return err
		}
		if err := fn(chunk); err != nil {
			return err
		}
	}
	return nil
}

// next decodes the first stored chunk after the cursor, and moves past it.
func (c *outputCursor) next(stored store.Record) (*apiv1.OutputChunk, error) {
	chunk := new(apiv1.OutputChunk)
	if err := store.Decode(stored, chunk); err != nil {
		return nil, err
	}
	if chunk.GetSeq() > lifecycle.TailSeq {
		start := chunk.GetSeq() - uint64(len(chunk.GetData()))
		chunk.SkippedBytes = start - min(start, max(c.after, lifecycle.TailSeq))
	}
	c.after = chunk.GetSeq()
	return chunk, nil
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
	rest, err := all.Resume(req.GetPageToken())
	if err != nil {
		return nil, err
	}
	cursor := outputCursor{after: lastNumber(rest.After)}
	page := &apiv1.GetJobOutputResponse{NextPageToken: next}
	for _, stored := range chunks {
		chunk, err := cursor.next(stored)
		if err != nil {
			return nil, err
		}
		page.Chunks = append(page.Chunks, chunk)
	}
	return page, nil
}
