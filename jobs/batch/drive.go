package batch

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
)

// callsAtOnce is how many of a wave's jobs are enqueued or cancelled together,
// so that they share the store's syncs.
const callsAtOnce = 32

// drive advances a batch until it ends, or is no longer this gateway's.
func (s *Service) drive(ctx context.Context, at ref) {
	changed, logged := newBell(), newBell()
	defer s.Store.Subscribe(at.partition(), at.key(), changed.ring)()
	// Whatever happens to a job or an agent is an event in its partition's log.
	for p := range store.Partition(store.Partitions) {
		defer s.Store.Subscribe(p, store.LogTopic, logged.ring)()
	}
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()

	var wave uint32
	waveSeen := time.Now()
	for ctx.Err() == nil && s.Cluster.Owns(at.partition()) {
		began := time.Now()
		h, err := s.step(ctx, at)
		if h.ended() && err == nil || ctx.Err() != nil {
			return
		}
		news := logged
		switch {
		case isLost(err):
			s.Logger.Error("a batch cannot go on", "batch_id", at.id, "error", err)
			return
		case err != nil:
			s.Logger.Warn("a batch is held up; trying again", "batch_id", at.id, "error", err)
			news = nil
		case h.counts().GetRunning() == 0:
			news = nil
		}
		if h.batch().GetWave() != wave {
			wave, waveSeen = h.batch().GetWave(), time.Now()
		}
		// On a busy gateway the log never rests, so a wave that is large or slow is
		// looked at less often.
		rest := time.Now().Add(min(max(time.Since(began), time.Since(waveSeen)/10, 5*time.Millisecond), pollInterval/2))
		select {
		case <-ctx.Done():
		case <-poll.C:
		case <-changed:
		case <-news:
			select {
			case <-ctx.Done():
			case <-changed:
			case <-time.After(time.Until(rest)):
			}
		}
	}
}

// step does what can be done now, and returns the batch as it then is. Each commit
// that it makes rings for the next step.
func (s *Service) step(ctx context.Context, at ref) (header, error) {
	h, err := s.load(ctx, at)
	if err == nil && h.counts().GetRunning() > 0 {
		h, err = s.tendWave(ctx, h)
	}
	if err == nil && h.mayStart() {
		h, err = s.startWave(ctx, h)
	}
	return h, err
}

func (h header) mayStart() bool {
	return h.state() == running && h.plan().Next(h.progress()) == waves.Start
}

// creator returns the present rights of whoever made the batch.
func (s *Service) creator(ctx context.Context, h header) (access.Principal, error) {
	if h.record.GetKeyId() == "" {
		return access.System(h.tenant), nil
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
			if fleet.PresenceOf(agent) != waves.Gone {
				present = append(present, t)
			} else if err := s.move(tx, h, t, outcome{state: targetOffline, reason: absence(agent)}); err != nil {
				return err
			}
		}
		if h.plan().Spent(h.progress()) != "" {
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

// tendWave gives each running target its job, and records the outcomes there are.
func (s *Service) tendWave(ctx context.Context, h header) (header, error) {
	from, to := h.plan().Wave(h.progress().Wave)
	open, err := s.targets(ctx, h.ref, from, to)
	if err != nil {
		return h, err
	}
	open = slices.DeleteFunc(open, func(t target) bool { return t.GetTarget().GetState() != targetRunning })
	// Agents are read before jobs, so that a host that answered and then left is
	// not taken for silent.
	agents, err := s.Fleet.Records(ctx, h.tenant, serverIDs(open))
	if err != nil {
		return h, err
	}
	records, err := s.jobsOf(ctx, open)
	if err != nil {
		return h, err
	}

	launch := s.launcher(ctx, h)
	outcomes := make([]outcome, len(open))
	var calls errgroup.Group
	calls.SetLimit(callsAtOnce)
	for i, t := range open {
		calls.Go(func() (err error) {
			if job := records[i].GetJob(); job == nil {
				outcomes[i], err = launch(t)
			} else {
				outcomes[i], err = s.review(ctx, h, job, agents[job.GetServerId()].GetAgent())
			}
			return err
		})
	}
	trouble := calls.Wait()
	if !slices.ContainsFunc(outcomes, outcome.final) {
		return h, trouble
	}
	h, err = s.update(ctx, h.ref, audit.ByGateway, func(tx *store.Txn, h header) error {
		current, err := s.targets(ctx, h.ref, from, to)
		if err != nil {
			return err
		}
		for i, o := range outcomes {
			if t := current[open[i].position-from]; o.final() && t.GetTarget().GetState() == targetRunning {
				if err := s.move(tx, h, t, o); err != nil {
					return err
				}
			}
		}
		return nil
	})
	if err != nil {
		return h, err
	}
	return h, trouble
}

// jobsOf reads the targets' jobs, in their order. It is nil or empty where there is none.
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
