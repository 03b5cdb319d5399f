package jobcmd

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/cli/operator"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The pauses between two searches for the jobs of a batch that have begun. The first applies while the batch
// keeps changing, and the second while it does not.
const (
	shortestSearchPause = 100 * time.Millisecond
	longestSearchPause  = 2 * time.Second
)

// onMany runs the command as a batch, and shows each server's lines as they come.
func (e *exec) onMany(ctx context.Context, s *operator.Session) error {
	// Ctrl-C must not cut this call short: the batch might be stored, with nobody left to cancel it.
	batch, err := e.startBatch(context.WithoutCancel(ctx), s)
	if err != nil {
		return err
	}
	id := batch.GetId()
	if e.detach {
		return s.Say(batch, "%s", id)
	}
	var cancelled sync.Once
	cancel := func(ctx context.Context, reason string) (err error) {
		cancelled.Do(func() { _, err = s.Batches.CancelBatch(ctx, &apiv1.CancelBatchRequest{Id: id, Reason: reason}) })
		return err
	}
	following, stop := e.cancelOnInterrupt(ctx, s, "batch", id, func(ctx context.Context) error { return cancel(ctx, interrupted) })
	defer stop()
	if s.JSON {
		return followBatch(following, s, batch, 0, e.wholeOutput)
	}
	noteStart(s, batch)
	if client.BatchEnded(batch) && e.request.GetIdempotencyKey() != "" {
		s.Note("it has this key and has already ended; it is not run again")
	}
	// If this cancel fails, the batch runs on to its end, and the command still reports the write error.
	lines := newLinePrinter(s, func() { _ = cancel(following, unread) })
	batch, err = newBatchOutput(s, lines).show(following, batch)
	if err != nil {
		return err
	}
	for _, group := range groupOutcomes(batch, false) {
		if group.state != apiv1.TargetState_TARGET_STATE_SUCCEEDED || group.reason != "" {
			s.Note("%s", group.heading())
		}
	}
	err = cmp.Or(lines.writeError(), batchError(s, batch))
	return cmp.Or(err, checkBatchOutput(s, e.wholeOutput && err == nil, lines.incomplete()))
}

// batchOutput follows the output of each job of a batch.
type batchOutput struct {
	session *operator.Session
	lines   *linePrinter
	// slots limits how many jobs are followed at once.
	slots     chan struct{}
	followers sync.WaitGroup

	// stops has the function that stops each job's follower, by job ID. resume is the token of the first page
	// that may have a job without a follower. Only one goroutine at a time uses these two.
	stops  map[string]context.CancelFunc
	resume string
}

func newBatchOutput(s *operator.Session, lines *linePrinter) *batchOutput {
	return &batchOutput{session: s, lines: lines, slots: make(chan struct{}, ExecFollowers), stops: map[string]context.CancelFunc{}}
}

// show prints the output of a batch's jobs, and returns the whole batch once it has ended.
func (b *batchOutput) show(ctx context.Context, batch *apiv1.Batch) (*apiv1.Batch, error) {
	ctx, stopFollowers := context.WithCancel(ctx)
	defer b.followers.Wait()
	defer stopFollowers()
	changed, ended := notify.New(), make(chan struct{})
	var searcher sync.WaitGroup
	searcher.Go(func() { b.searchUntil(ctx, batch.GetId(), changed, ended) })
	reason := ""
	batch, err := awaitBatch(ctx, b.session, batch, func(latest *apiv1.Batch) {
		changed.Notify()
		if latest.GetStateReason() != reason && !client.BatchEnded(latest) {
			b.session.Note("%s", progress(latest))
		}
		reason = latest.GetStateReason()
	})
	close(ended)
	searcher.Wait()
	if err != nil {
		return nil, err
	}
	batch, err = wholeBatch(ctx, b.session, batch.GetId())
	if err != nil {
		return nil, err
	}
	b.followNew(ctx, batch.GetTargets(), batch.GetJobs())
	for _, job := range batch.GetJobs() {
		// The batch has stopped waiting for the job of a silent server, which may stay open for long.
		if stop := b.stops[job.GetId()]; stop != nil && !client.Settled(job) {
			stop()
		}
	}
	b.followers.Wait()
	return batch, nil
}

func (b *batchOutput) searchUntil(ctx context.Context, id string, changed notify.Signal, ended <-chan struct{}) {
	for {
		b.search(ctx, id)
		select {
		case <-ended:
			return
		case <-changed:
			_ = backoff.Sleep(ctx, shortestSearchPause) // if ctx ends, so does the watch of the batch
		case <-time.After(longestSearchPause):
		}
	}
}

// search starts a follower for each job that has none. Targets start in order, so it reads only from the first
// page that had a target without a job to the first target that is pending. If a call fails, the next search
// makes up for it.
func (b *batchOutput) search(ctx context.Context, id string) {
	req := &apiv1.ListBatchTargetsRequest{Id: id, PageToken: b.resume}
	for complete := true; ; {
		page, err := b.session.Batches.ListBatchTargets(ctx, req)
		if err != nil {
			return
		}
		b.followNew(ctx, page.GetTargets(), page.GetJobs())
		for _, target := range page.GetTargets() {
			switch target.GetState() {
			case apiv1.TargetState_TARGET_STATE_PENDING:
				return
			case apiv1.TargetState_TARGET_STATE_RUNNING:
				complete = complete && b.stops[target.GetJobId()] != nil
			}
		}
		req.PageToken = page.GetNextPageToken()
		if req.GetPageToken() == "" {
			return
		}
		if complete {
			b.resume = req.GetPageToken()
		}
	}
}

func (b *batchOutput) followNew(ctx context.Context, targets []*apiv1.BatchTarget, jobs []*apiv1.Job) {
	names := map[string]string{}
	for _, target := range targets {
		names[target.GetJobId()] = targetName(target)
	}
	for _, job := range jobs {
		id := job.GetId()
		if b.stops[id] != nil {
			continue
		}
		ctx, stop := context.WithCancel(ctx)
		b.stops[id] = stop
		b.followers.Go(func() {
			defer stop()
			select {
			case b.slots <- struct{}{}:
				b.follow(ctx, names[id], id)
				<-b.slots
			case <-ctx.Done():
			}
		})
	}
}

func (b *batchOutput) follow(ctx context.Context, name, id string) {
	out := b.lines.forServer(name)
	defer out.flush()
	for chunk, err := range liveOutput(ctx, b.session, id) {
		if err != nil {
			if ctx.Err() == nil {
				out.gap(fmt.Sprintf("the output cannot be read: %s", remedy.ForCLI(err)))
			}
			return
		}
		out.write(chunk)
	}
}
