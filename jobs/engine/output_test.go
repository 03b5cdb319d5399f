package engine

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const chunkBytes = wirelimit.OutputChunkBytes

// printer reports the output of one running job.
type printer struct {
	h       *host
	id      string
	seq     uint64
	printed []byte
}

func (h *host) startPrinter() *printer {
	p := &printer{h: h, id: h.enqueue(h.shell())}
	h.start(p.id, 1)
	return p
}

// print reports full chunks, each twice, as after a reconnect.
func (p *printer) print(chunks int, tail bool) {
	for range chunks {
		p.seq++
		data := bytes.Repeat(fmt.Appendf(nil, "%07d\n", p.seq), chunkBytes/8)
		p.printed = append(p.printed, data...)
		report := Report{Message: &agentv1.CommandLog{JobId: p.id, Seq: p.seq, Data: data, Tail: tail}}
		must(0, p.h.link.Handle(p.h.t.Context(), []Report{report, report}))
	}
}

// follow watches the job from a chunk on, up to its present state. It checks that each chunk is at its place, and
// moves position past the chunks and their gaps.
func (p *printer) follow(afterSeq *uint64, position *int) (missed int, job *apiv1.Job) {
	p.h.t.Helper()
	req := &apiv1.WatchJobRequest{Id: p.id, AfterSeq: *afterSeq}
	err := p.h.Watch(p.h.t.Context(), operator, req, func(update *apiv1.WatchJobResponse) error {
		if job = update.GetJob(); job != nil {
			return context.Canceled
		}
		chunk := update.GetOutput()
		missed += int(chunk.GetSkippedBytes())
		*position += int(chunk.GetSkippedBytes())
		if !bytes.HasPrefix(p.printed[*position:], chunk.GetData()) {
			return fmt.Errorf("chunk %d is not at %d", chunk.GetSeq(), *position)
		}
		*position += len(chunk.GetData())
		*afterSeq = chunk.GetSeq()
		return nil
	})
	if !errors.Is(err, context.Canceled) || *position != len(p.printed) {
		p.h.t.Fatalf("the follower is at %d of %d: %v", *position, len(p.printed), err)
	}
	return missed, job
}

func (p *printer) missedByANewFollower() (missed int, job *apiv1.Job) {
	p.h.t.Helper()
	return p.follow(new(uint64), new(int))
}

func (h *host) wantSkipped(result *apiv1.JobResult, want int) {
	h.t.Helper()
	if !result.GetTruncated() || result.GetSkippedBytes() != uint64(want) {
		h.t.Errorf("truncated is %t with %d bytes, want %d", result.GetTruncated(), result.GetSkippedBytes(), want)
	}
}

func TestEachFollowerIsToldExactlyWhatItMissedOfATail(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		p := h.startPrinter()
		p.print(16, false)
		var after uint64
		var position int
		for _, chunks := range []int{1, 16, 10, 17, 40} {
			p.print(chunks, true)
			if missed, _ := p.follow(&after, &position); missed != max(0, chunks-16)*chunkBytes {
				t.Errorf("a follower that was %d chunks behind missed %d bytes", chunks, missed)
			}
		}
		h.succeed(p.id)
		missed, job := p.missedByANewFollower()
		h.wantSkipped(job.GetResult(), missed)
		if kept := len(p.printed) - missed; kept != wirelimit.OutputBytes {
			t.Errorf("%d bytes are kept", kept)
		}
		h.pass(h.JobRetention + time.Hour)
		h.wantNothingStored()
	})
}

func TestOutputThatIsRefusedIsCountedInFull(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		p := h.startPrinter()
		p.print(40, false)
		h.succeed(p.id)
		_, job := p.missedByANewFollower()
		h.wantSkipped(job.GetResult(), 8*chunkBytes)
	})
}

func TestAnAgentThatSendsItsTailTooFastIsSlowedDown(t *testing.T) {
	if testing.Short() {
		t.Skip("stores 18 MB")
	}
	withHost(t, func(t *testing.T, h *host) {
		p := h.startPrinter()
		data := make([]byte, chunkBytes)
		send := func(size int) time.Duration {
			for range size / chunkBytes {
				p.seq++
				h.report(&agentv1.CommandLog{JobId: p.id, Seq: p.seq, Data: data, Tail: true})
			}
			return h.link.Pause()
		}
		if within, past := send(2*wirelimit.TailRate), send(16*wirelimit.TailRate); within != 0 || past == 0 {
			t.Errorf("the agent waits %s within the rate, and %s past it", within, past)
		}
	})
}

func TestAReplayedResultSaysThatItsOutputIsMissing(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		id := h.startPrinter().id
		h.report(&agentv1.CommandResult{JobId: id, Seq: 1, Outcome: &agentv1.Outcome{Replayed: true, PrintedBytes: 70}})
		h.wantSkipped(h.job(id).GetResult(), 70)
	})
}

func TestAGapThatV010StoredIsFlagged(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		p := h.startPrinter()
		p.print(17, false)
		h.report(&agentv1.CommandLog{JobId: p.id, Seq: 99, SkippedBytes: 5})
		p.printed = append(p.printed, "12345"...)
		h.succeed(p.id)
		must(0, store.Update(t.Context(), h.Store, h.partition(), func(tx *store.Txn) error {
			old := new(recordv1.Job)
			must(tx.Load(t.Context(), jobKey(p.id), old))
			old.OutputCounted, old.OutputSkipped, old.Job.Result = false, 0, new(apiv1.JobResult)
			tx.SavePacked(jobKey(p.id), old)
			return nil
		}))
		_, watched := p.missedByANewFollower()
		h.wantSkipped(watched.GetResult(), 5)
		h.wantSkipped(h.job(p.id).GetResult(), 5)
		must(0, h.sweeper.visit(t.Context(), p.id))
		h.wantSkipped(must(h.List(t.Context(), operator, new(apiv1.ListJobsRequest))).GetJobs()[0].GetResult(), 5)
	})
}

func TestAResultsOutputIsWholeWhereverAnAgentCutItsChunks(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id, euro := h.startPrinter().id, []byte("€")
		for i, m := range []*agentv1.CommandLog{
			{Stream: outputStreams[0], Data: euro[:1]},
			{Stream: outputStreams[1], Data: []byte("!")},
			{Stream: outputStreams[0], Data: []byte("€€"[1:5])},
			{Stream: outputStreams[0], Data: []byte("€end"[1:]), SkippedBytes: 5},
		} {
			m.JobId, m.Seq = id, uint64(i+1)
			h.report(m)
		}
		h.succeed(id)
		if got := h.job(id).GetResult().GetOutput(); !strings.HasPrefix(got, "!€\n[") || !strings.HasSuffix(got, "]\nend") {
			t.Errorf("got %q", got)
		}
	})
}

func TestARepairStatesLostOutputOnceWhetherItWasInTheHeadOrTheTail(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		p := h.startPrinter()
		p.print(16, false)
		p.print(20, true)
		h.succeed(p.id)
		for _, seq := range []uint64{3, lifecycle.TailSeq + 10*chunkBytes} {
			h.write(store.Write{Key: outputKey(p.id, seq), Delete: true})
		}
		for _, found := range inconsistencies(t.Context(), h.Service, h.partition()) {
			must(0, found.Repair(t.Context()))
		}
		missed, job := p.missedByANewFollower()
		h.wantSkipped(job.GetResult(), missed)
	})
}
