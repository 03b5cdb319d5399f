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
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
)

// callsAtOnce is how many of a wave's jobs are enqueued or cancelled together,
// so that they share the store's syncs.
const callsAtOnce = 32

// driver advances one batch. Two drivers of one batch do nothing that one would not.
type driver struct {
	*Service
	ref
	wake notify.Signal

	// running holds the targets that were running when the whole wave was last read, and readAt
	// is the batch as it was then.
	running []target
	readAt  header

	mu        sync.Mutex // guards endedJobs
	endedJobs map[string]bool
}

func (s *Service) newDriver(at ref) *driver {
	return &driver{Service: s, ref: at, wake: notify.New(), endedJobs: map[string]bool{}}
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
		select {
		case <-ctx.Done():
			return
		case <-d.wake:
		case <-poll:
			d.readAt = header{} // makes the next step read the whole wave
		}
	}
}

func (d *driver) noteJobEnd(w store.Wake) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.endedJobs[string(w.Payload)] = true
	d.wake.Notify()
}

// step does what can be done now, and returns the batch as it then is. Each commit
// that it makes sends the hint that starts the next step.
func (d *driver) step(ctx context.Context) (header, error) {
	h, err := d.load(ctx, d.ref)
	if err != nil {
		return h, err
	}
	due, err := d.dueTargets(ctx, h)
	if err == nil && len(due) > 0 {
		h, err = d.checkTargets(ctx, h, due)
	}
	if err == nil && h.mayStart() {
		h, err = d.startWave(ctx, h)
	}
	return h, err
}

// dueTargets returns the running targets that a step must check. Usually those are the targets whose
// jobs have ended. All are due when a wave is new, when the batch has been cancelled, and at each poll.
func (d *driver) dueTargets(ctx context.Context, h header) ([]target, error) {
	d.mu.Lock()
	ended := d.endedJobs
	d.endedJobs = map[string]bool{}
	d.mu.Unlock()

	if h.counts().GetRunning() == 0 {
		return nil, nil
	}
	if h.batch().GetWave() == d.readAt.batch().GetWave() && h.cancelling() == d.readAt.cancelling() {
		stillOpen := func(t target) bool { return !ended[t.GetTarget().GetJobId()] }
		return slices.DeleteFunc(slices.Clone(d.running), stillOpen), nil
	}
	from, to := h.plan().Wave(h.progress().Wave)
	wave, err := d.targets(ctx, h.ref, from, to)
	if err != nil {
		return nil, err
	}
	d.running = slices.DeleteFunc(wave, func(t target) bool { return t.GetTarget().GetState() != targetRunning })
	d.readAt = h
	return d.running, nil
}

func (h header) mayStart() bool {
	return h.state() == running && h.plan().Next(h.progress()) == waves.Start
}

// creator returns the present rights of the API key that made the batch. A batch that no key made
// acts as the named service.
func (s *Service) creator(ctx context.Context, h header) (access.Principal, error) {
	if h.record.GetKeyId() == "" {
		return access.ServicePrincipal(h.tenant, serviceName, h.batch().GetType()), nil
	}
	return s.Access.Principal(ctx, h.tenant, h.record.GetKeyId())
}

// startWave commits the next wave. It enqueues nothing.
func (s *Service) startWave(ctx context.Context, seen header) (header, error) {
	_, refusal := s.creator(ctx, seen)
	if refusal != nil && !fault.Is(refusal, fault.Unauthorized) {
		return seen, refusal
	}
	return s.update(ctx, seen.ref, audit.ByGateway, func(tx *store.Txn, h header) error {
		if !h.mayStart() {
			return nil
		}
		if refusal != nil {
			h.stop(halted, refusal.Error())
			return nil //nolint:nilerr // the refusal is the batch's outcome
		}
		h.batch().Wave++
		h.record.WaveStartedAt = timestamppb.Now()
		from, to := h.plan().Wave(h.progress().Wave)
		targets, err := s.targets(ctx, h.ref, from, to)
		if err != nil {
			return err
		}
		agents, err := s.Fleet.Records(ctx, h.tenant, serverIDs(targets))
		if err != nil {
			return err
		}
		var present []target
		for _, t := range targets {
			agent := agents[t.GetTarget().GetServerId()].GetAgent()
			if fleet.PresenceOf(agent) != waves.Offline {
				present = append(present, t)
			} else if err := s.move(tx, h, t, outcome{state: targetOffline, reason: offlineReason(agent)}); err != nil {
				return err
			}
		}
		if h.plan().HaltReason(h.progress()) != "" {
			return nil
		}
		for _, t := range present {
			id := jobs.ID(h.tenant, t.GetTarget().GetServerId(), t.GetJobKey())
			if err := s.move(tx, h, t, outcome{state: targetRunning, jobID: id}); err != nil {
				return err
			}
		}
		return nil
	})
}

// checkTargets enqueues the job of each target that has none, and records the outcomes of the others.
func (s *Service) checkTargets(ctx context.Context, h header, targets []target) (header, error) {
	// Agents are read before jobs. Otherwise a server that answered and then went
	// offline could be taken for silent.
	agents, err := s.Fleet.Records(ctx, h.tenant, serverIDs(targets))
	if err != nil {
		return h, err
	}
	records, err := s.jobsOf(ctx, targets)
	if err != nil {
		return h, err
	}

	launch := s.launcher(ctx, h)
	outcomes := make([]outcome, len(targets))
	var calls errgroup.Group
	calls.SetLimit(callsAtOnce)
	for i, t := range targets {
		calls.Go(func() (err error) {
			if job := records[i].GetJob(); job == nil {
				outcomes[i], err = launch(t)
			} else {
				outcomes[i], err = s.review(ctx, h, records[i], agents[job.GetServerId()].GetAgent())
			}
			return err
		})
	}
	callErr := calls.Wait()
	final := map[int]outcome{}
	for i, o := range outcomes {
		if o.final() {
			final[targets[i].position] = o
		}
	}
	if len(final) > 0 {
		h, err = s.recordOutcomes(ctx, h.ref, final)
	}
	return h, cmp.Or(err, callErr)
}

// recordOutcomes commits outcomes, given by position, for the targets that are still running.
func (s *Service) recordOutcomes(ctx context.Context, at ref, outcomes map[int]outcome) (header, error) {
	ctx = store.WithReserve(ctx) // A cancelled batch ends only once its outcomes are stored.
	return s.update(ctx, at, audit.ByGateway, func(tx *store.Txn, h header) error {
		current, err := s.targetsAt(ctx, at, slices.Sorted(maps.Keys(outcomes)))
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

// jobsOf reads the targets' jobs, in their order. The record is nil or empty for a target with no job.
func (s *Service) jobsOf(ctx context.Context, targets []target) ([]*recordv1.Job, error) {
	var ids []string
	for _, t := range targets {
		if id := t.GetTarget().GetJobId(); id != "" {
			ids = append(ids, id)
		}
	}
	found, err := s.Jobs.Records(ctx, ids)
	if err != nil {
		return nil, err
	}
	records := make([]*recordv1.Job, len(targets))
	for i, t := range targets {
		if t.GetTarget().GetJobId() != "" {
			records[i], found = found[0], found[1:]
		}
	}
	return records, nil
}
