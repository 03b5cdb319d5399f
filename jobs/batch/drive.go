package batch

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/store"
)

// callsAtOnce is how many of a wave's jobs are enqueued or cancelled together,
// so that they share the store's syncs.
const callsAtOnce = 32

// driver advances one batch. Two drivers of one batch do nothing that one would not.
type driver struct {
	*Service
	ref
	wake notify.Signal

	running *tracker
	// pollDue says that pollInterval has passed since the last poll.
	pollDue bool
	// sawCancel says that the running targets have been made due because the batch was cancelled.
	sawCancel bool

	mu        sync.Mutex // guards endedJobs
	endedJobs []string
}

func (s *Service) newDriver(at ref) *driver {
	return &driver{Service: s, ref: at, wake: notify.New(), running: newTracker(0, 0)}
}

// run advances the batch until the batch or ctx ends, or until the batch's records are found to be lost.
func (d *driver) run(ctx context.Context) {
	defer d.Store.Subscribe(d.partition(), d.key(), func(store.Wake) { d.wake.Notify() })()
	defer d.Store.Subscribe(d.partition(), d.jobEndedTopic(), d.noteJobEnd)()
	for poll := time.Tick(pollInterval); ; {
		h, err := d.step(ctx)
		if ctx.Err() != nil || err == nil && h.ended() {
			return
		}
		if err != nil {
			d.driverErrors[d.partition()].Store(new(fmt.Errorf("batch %s: %w", d.id, err)))
		}
		if isLost(err) {
			return
		}
		if err == nil && d.hasBacklog(h) {
			d.wake.Notify()
		}
		select {
		case <-ctx.Done():
			return
		case <-d.wake:
		case <-poll:
			d.pollDue = true
		}
	}
}

func (d *driver) noteJobEnd(w store.Wake) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.endedJobs = append(d.endedJobs, string(w.Payload))
	d.wake.Notify()
}

func (d *driver) takeEndedJobs() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	ended := d.endedJobs
	d.endedJobs = nil
	return ended
}

// step does a bounded amount of what can be done now, and returns the batch as it then is.
func (d *driver) step(ctx context.Context) (header, error) {
	h, err := d.load(ctx, d.ref)
	if err != nil || h.ended() {
		return h, err
	}
	if !d.running.describes(h) {
		from, _ := h.started()
		d.running = newTracker(h.progress().Wave, from)
	}
	d.running.markDue(d.takeEndedJobs())
	if h.cancelling() && !d.sawCancel {
		d.running.markAllDue()
	}
	d.sawCancel = h.cancelling()

	due := d.running.due
	h, err = d.checkAt(ctx, h, d.running.takeDue(d.chunk))
	if err != nil {
		d.running.due = due // The next step checks the same targets again.
	}
	if err == nil && d.pollDue {
		d.pollDue = false
		h, err = d.checkAt(ctx, h, d.running.takePolled(d.chunk))
	}
	if err == nil {
		h, err = d.loadChunk(ctx, h)
	}
	// More targets start only when the known outcomes are counted, and the earlier targets have their jobs.
	if err == nil && h.mayStart() && !d.hasBacklog(h) && len(d.running.unlaunched) == 0 {
		h, err = d.startChunk(ctx, h)
	}
	return h, err
}

// hasBacklog reports whether any target is due, or has started and has not been loaded.
func (d *driver) hasBacklog(h header) bool {
	_, to := h.started()
	return len(d.running.due) > 0 || d.running.loaded < to
}

// loadChunk reads the next chunk of the started targets, and tracks and checks those that are running.
func (d *driver) loadChunk(ctx context.Context, h header) (header, error) {
	_, to := h.started()
	targets, err := d.targets(ctx, h, d.running.loaded, min(d.running.loaded+d.chunk, to))
	if err != nil {
		return h, err
	}
	d.running.loaded += len(targets)
	targets = slices.DeleteFunc(targets, func(t target) bool { return t.GetTarget().GetState() != targetRunning })
	for _, t := range targets {
		d.running.add(t)
	}
	return d.check(ctx, h, targets)
}

// checkAt checks the targets at some positions, and forgets those to which another driver has given an outcome.
func (d *driver) checkAt(ctx context.Context, h header, positions []int) (header, error) {
	for some := range slices.Chunk(positions, d.chunk) {
		targets, err := d.targetsAt(ctx, h, some)
		if err != nil {
			return h, err
		}
		var open []target
		for _, t := range targets {
			if t.GetTarget().GetState() == targetRunning {
				open = append(open, t)
			} else {
				d.running.remove(h.jobID(t), t.position)
			}
		}
		h, err = d.check(ctx, h, open)
		if err != nil {
			return h, err
		}
	}
	return h, nil
}

// check enqueues the job of each running target that has none, and records the outcomes of the others.
func (d *driver) check(ctx context.Context, h header, targets []target) (header, error) {
	if len(targets) == 0 {
		return h, nil
	}
	// Agents are read before jobs. Otherwise a server that answered and then went
	// offline could be taken for silent.
	agents, err := d.Fleet.Records(ctx, h.tenant, serverIDs(targets))
	if err != nil {
		return h, err
	}
	records, err := d.jobsOf(ctx, targets)
	if err != nil {
		return h, err
	}

	var jobless []target
	reviewed := make([]outcome, len(targets))
	var calls errgroup.Group
	calls.SetLimit(callsAtOnce)
	for i, t := range targets {
		job := records[i].GetJob()
		if job == nil {
			jobless = append(jobless, t)
			continue
		}
		d.running.markLaunched(t.position)
		calls.Go(func() (err error) {
			reviewed[i], err = d.review(ctx, h, records[i], agents[job.GetServerId()].GetAgent())
			return err
		})
	}
	reviewErr := calls.Wait()
	launched, launchErr := d.launch(ctx, h, jobless)

	final := map[int]outcome{}
	for i, t := range targets {
		switch o := cmp.Or(reviewed[i], launched[t.position]); {
		case o.final():
			final[t.position] = o
		case o.state == targetRunning:
			d.running.markLaunched(t.position)
		}
	}
	if len(final) > 0 {
		h, err = d.recordOutcomes(ctx, h.ref, final)
	}
	for _, t := range targets {
		if err == nil && final[t.position].final() {
			d.running.remove(t.GetTarget().GetJobId(), t.position)
		}
	}
	if err == nil {
		err = d.withdrawLate(ctx, h, slices.DeleteFunc(jobless, func(t target) bool { return !final[t.position].final() }))
	}
	return h, cmp.Or(err, reviewErr, launchErr)
}

// recordOutcomes commits outcomes, given by position, for the targets that are still running.
func (s *Service) recordOutcomes(ctx context.Context, at ref, outcomes map[int]outcome) (header, error) {
	ctx = store.WithReserve(ctx) // A cancelled batch ends only once its outcomes are stored.
	return s.update(ctx, at, audit.ByGateway, func(tx *store.Txn, h header) error {
		current, err := s.targetsAt(ctx, h, slices.Sorted(maps.Keys(outcomes)))
		if err != nil {
			return err
		}
		for _, t := range current {
			if t.GetTarget().GetState() != targetRunning {
				continue
			}
			if err := s.move(tx, h, t, outcomes[t.position]); err != nil {
				return err
			}
		}
		return nil
	})
}
