package rollout

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// shownTargets is the most targets in each list of the roll-out's own record.
const shownTargets = 10

// driver advances one roll-out. Two drivers of one roll-out do nothing that one would not.
type driver struct {
	*Service
	tenant, id string
	// since is when this driver began to watch. Earlier time counts neither towards a target's
	// timeout nor towards its soak.
	since time.Time
	// nextSearch is when to search the fleet again, while none of the affected agents is connected.
	nextSearch time.Time
}

func (s *Service) newDriver(tenant, id string) *driver {
	return &driver{Service: s, tenant: tenant, id: id, since: time.Now()}
}

// step does the next thing that can be done. Each commit sends the hint that starts the next step.
func (d *driver) step(ctx context.Context) error {
	c, err := d.catalog(ctx, d.tenant)
	if err != nil {
		return err
	}
	item := c.find(func(e *entry) bool { return e.GetRolloutId() == d.id && isOpen(e.GetRolloutState()) })
	if item == nil {
		return nil
	}
	r, err := d.rollout(ctx, d.tenant, d.id)
	if err != nil || !isOpen(r.GetState()) || r.GetWave() != item.GetRolloutWave() {
		return err
	}
	_, keyErr := d.keyOf(ctx, d.tenant, r)
	if keyErr != nil {
		// The wave's remaining jobs cannot be enqueued, so this time must not count against its targets.
		d.since = time.Now()
	}
	switch {
	case keyErr != nil && !keyIsInvalid(keyErr):
		return keyErr
	case keyErr != nil && r.GetState() == running:
		return d.commit(ctx, r, func(e *edit) error {
			e.setState(paused, "it can go on only if another key resumes it, because "+fault.From(keyErr).Message)
			return nil
		})
	case r.GetCounts().GetRunning() > 0:
		return d.checkWave(ctx, c, item, r)
	case r.GetState() == paused:
		return nil
	case r.GetWave() == 0:
		return d.freezeTargets(ctx, c, item, r)
	}
	return d.nextWave(ctx, r)
}

// commit changes a roll-out, unless it has changed since it was seen. Then it rolls the roll-out back if
// too many targets have failed, or promotes it if the last wave has ended.
func (d *driver) commit(ctx context.Context, seen *apiv1.Rollout, change func(*edit) error) error {
	_, err := d.update(ctx, refOf(d.tenant, seen.GetKind(), seen.GetName()), audit.ByGateway, func(e *edit) error {
		if !proto.Equal(e.rollout, seen) {
			return nil
		}
		if err := change(e); err != nil || !isOpen(e.rollout.GetState()) || e.rollout.GetWave() == 0 {
			return err
		}
		r, counts := e.rollout, e.rollout.GetCounts()
		plan, err := planOf(r.GetPlan(), counts.GetTotal())
		if err != nil {
			return err
		}
		at := waves.Progress{
			Wave: int(r.GetWave()), Open: int(counts.GetRunning()),
			Failed: int(counts.GetFailed()), Unreachable: int(counts.GetSilent()),
		}
		if why := plan.HaltReason(at); why != "" {
			return e.rollBack(ctx, why)
		}
		if plan.Next(at) == waves.Finish {
			return e.promote(ctx)
		}
		return nil
	})
	return err
}

// freezeTargets stores the waves, and starts the first. The targets are the agents for which the change
// makes a difference, except those that are offline. Connected and healthy agents come first, by name,
// because any other agent would prove nothing as a canary.
func (d *driver) freezeTargets(ctx context.Context, c *catalog, item *entry, r *apiv1.Rollout) error {
	began := time.Now()
	if began.Before(d.nextSearch) {
		return nil
	}
	targets, ready, affected, err := d.affected(ctx, c, item)
	if err != nil {
		return err
	}
	if affected > 0 && len(ready) == 0 {
		d.nextSearch = time.Now().Add(20 * time.Since(began))
		const waiting = "waiting for one of its agents to connect"
		if r.GetStateReason() == waiting {
			return nil
		}
		return d.commit(ctx, r, func(e *edit) error { e.rollout.StateReason = waiting; return nil })
	}
	statuses, err := d.agentStatuses(ctx, d.tenant, ready)
	if err != nil {
		return err
	}
	rank := map[string]int{}
	for _, id := range ready {
		rank[id] = 2
		if statuses[id].GetUnhealthy() {
			rank[id] = 1
		}
	}
	slices.SortFunc(targets, func(a, b *apiv1.RolloutTarget) int {
		return cmp.Or(rank[b.GetServerId()]-rank[a.GetServerId()],
			cmp.Compare(a.GetName(), b.GetName()), cmp.Compare(a.GetServerId(), b.GetServerId()))
	})
	plan, err := planOf(r.GetPlan(), uint32(len(targets)))
	if err != nil {
		return err
	}
	return d.commit(ctx, r, func(e *edit) error {
		switch {
		case affected == 0:
			return e.promote(ctx)
		case len(targets) > RolloutTargets:
			const tooMany = "it has more than %d targets, which is the limit; widen the selector in steps"
			return e.rollBack(ctx, fmt.Sprintf(tooMany, RolloutTargets))
		}
		e.rollout.StateReason = ""
		e.rollout.Counts.Total = uint32(len(targets))
		e.rollout.Waves = uint32(plan.Waves())
		for n := range e.rollout.GetWaves() {
			from, to := plan.Wave(int(n + 1))
			wave := &recordv1.Wave{Targets: targets[from:to]}
			for _, t := range wave.GetTargets() {
				t.Wave = n + 1
				t.State = targetPending
			}
			if n == 0 {
				e.startWave(wave, func(string) bool { return false })
			}
			if err := macrecord.Save(d.Keys, e.tx, waveKey(d.tenant, d.id, n+1), wave); err != nil {
				return err
			}
		}
		return nil
	})
}

// affected counts the agents for which an item's open roll-out makes a difference.
// targets has those that are not offline, and ready has the IDs of those that are connected.
func (d *driver) affected(
	ctx context.Context, c *catalog, item *entry,
) (targets []*apiv1.RolloutTarget, ready []string, all int, err error) {
	err = d.Fleet.EachMatch(ctx, fleet.Caller{TenantID: d.tenant}, "", func(a *apiv1.Agent) error {
		at, labels := item.slot(), fleet.Labels(a)
		before, after := c.winner(at, a, labels, nil), c.winner(at, a, labels, item)
		// An agent's own binary is never removed.
		if !at.kind.TakenBy(a) || before.tag() == after.tag() || after == nil && kinds[at.kind].onePerAgent {
			return nil
		}
		all++
		presence := fleet.PresenceOf(a)
		if presence != waves.Offline {
			targets = append(targets, &apiv1.RolloutTarget{ServerId: a.GetServerId(), Name: a.GetName()})
		}
		if presence == waves.Connected {
			ready = append(ready, a.GetServerId())
		}
		return nil
	})
	return targets, ready, all, err
}

func (e *edit) startWave(wave *recordv1.Wave, offline func(serverID string) bool) {
	e.rollout.Wave++
	e.rollout.WaveStartedAt = timestamppb.Now()
	for _, t := range wave.GetTargets() {
		if offline(t.GetServerId()) {
			t.State, t.Reason = targetOffline, "it catches up when it returns"
			e.rollout.Counts.Offline++
		} else {
			t.State = targetRunning
			e.rollout.Counts.Running++
		}
	}
}

// waveAndAgents reads a wave, and the agents of its targets that are in a state.
func (d *driver) waveAndAgents(
	ctx context.Context, n uint32, state apiv1.TargetState,
) (*recordv1.Wave, []string, map[string]*recordv1.Agent, error) {
	wave, err := d.wave(ctx, d.tenant, d.id, n)
	if err != nil {
		return nil, nil, nil, err
	}
	var ids []string
	for _, t := range wave.GetTargets() {
		if t.GetState() == state {
			ids = append(ids, t.GetServerId())
		}
	}
	agents, err := d.Fleet.Records(ctx, d.tenant, ids)
	return wave, ids, agents, err
}

func (d *driver) nextWave(ctx context.Context, r *apiv1.Rollout) error {
	wave, _, agents, err := d.waveAndAgents(ctx, r.GetWave()+1, targetPending)
	if err != nil {
		return err
	}
	return d.commit(ctx, r, func(e *edit) error {
		e.startWave(wave, func(id string) bool { return fleet.PresenceOf(agents[id].GetAgent()) == waves.Offline })
		return macrecord.Save(d.Keys, e.tx, waveKey(d.tenant, d.id, e.rollout.GetWave()), wave)
	})
}

// checkWave records the outcomes that the targets of the present wave have reached.
func (d *driver) checkWave(ctx context.Context, c *catalog, item *entry, r *apiv1.Rollout) error {
	plan, err := planOf(r.GetPlan(), r.GetCounts().GetTotal())
	if err != nil {
		return err
	}
	now := time.Now()
	wave, open, agents, err := d.waveAndAgents(ctx, r.GetWave(), targetRunning)
	if err != nil {
		return err
	}
	statuses, err := d.agentStatuses(ctx, d.tenant, open)
	if err != nil {
		return err
	}
	var decided []*apiv1.RolloutTarget
	for _, t := range wave.GetTargets() {
		if t.GetState() != targetRunning {
			continue
		}
		a := agents[t.GetServerId()].GetAgent()
		o := observation{
			slot: item.slot(), want: c.winner(item.slot(), a, fleet.Labels(a), nil).tag(),
			agentStatus: statuses[t.GetServerId()], presence: fleet.PresenceOf(a),
			offered: r.GetWaveStartedAt().AsTime(), watched: d.since,
		}
		t.State, t.Reason = o.evaluate(plan, now)
		if t.GetState() != targetRunning {
			decided = append(decided, t)
		}
	}
	if len(decided) == 0 {
		return nil
	}
	return d.commit(ctx, r, func(e *edit) error {
		counts := e.rollout.GetCounts()
		for _, t := range decided {
			counts.Running--
			switch t.GetState() {
			case targetSucceeded:
				counts.Succeeded++
				continue
			case targetSilent:
				counts.Silent++
			default:
				counts.Failed++
			}
			if len(e.rollout.GetFailures()) < shownTargets {
				e.rollout.Failures = append(e.rollout.Failures, t)
			}
		}
		return macrecord.Save(d.Keys, e.tx, waveKey(d.tenant, d.id, r.GetWave()), wave)
	})
}
