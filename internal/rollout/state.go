package rollout

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/waves"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The defaults of a roll-out's options.
const (
	DefaultCanary      = "1"
	DefaultMaxParallel = "25%"
	DefaultMaxFailures = "0"
	DefaultSoak        = time.Minute
	DefaultTimeout     = 5 * time.Minute
)

const (
	running    = apiv1.RolloutState_ROLLOUT_STATE_RUNNING
	paused     = apiv1.RolloutState_ROLLOUT_STATE_PAUSED
	succeeded  = apiv1.RolloutState_ROLLOUT_STATE_SUCCEEDED
	rolledBack = apiv1.RolloutState_ROLLOUT_STATE_ROLLED_BACK

	targetPending   = apiv1.TargetState_TARGET_STATE_PENDING
	targetRunning   = apiv1.TargetState_TARGET_STATE_RUNNING
	targetSucceeded = apiv1.TargetState_TARGET_STATE_SUCCEEDED
	targetFailed    = apiv1.TargetState_TARGET_STATE_FAILED
	targetSilent    = apiv1.TargetState_TARGET_STATE_SILENT
	targetOffline   = apiv1.TargetState_TARGET_STATE_OFFLINE
)

func isOpen(state apiv1.RolloutState) bool { return state == running || state == paused }

// planOf works out the waves and the failure budget that a roll-out's options mean for a number of targets.
func planOf(o *apiv1.RolloutPlan, total uint32) (waves.Plan, error) {
	var amounts [3]waves.Amount
	for i, option := range [][2]string{
		{"canary", o.GetCanary()}, {"max_parallel", o.GetMaxParallel()}, {"max_failures", o.GetMaxFailures()},
	} {
		amount, err := waves.ParseAmount(option[1])
		if err != nil {
			return waves.Plan{}, fault.Field(option[0], "%w", err)
		}
		amounts[i] = amount
	}
	if amounts[1].None() {
		return waves.Plan{}, fault.Field("max_parallel", "a wave needs at least one target")
	}
	plan := waves.New(int(total), amounts[0], amounts[1], amounts[2])
	plan.Soak = time.Duration(o.GetSoakSec()) * time.Second
	plan.StartTimeout = time.Duration(o.GetTimeoutSec()) * time.Second
	return plan, nil
}

func withDefaults(o *apiv1.RolloutPlan) *apiv1.RolloutPlan {
	full := &apiv1.RolloutPlan{
		Canary:      cmp.Or(strings.TrimSpace(o.GetCanary()), DefaultCanary),
		MaxParallel: cmp.Or(strings.TrimSpace(o.GetMaxParallel()), DefaultMaxParallel),
		MaxFailures: cmp.Or(strings.TrimSpace(o.GetMaxFailures()), DefaultMaxFailures),
		SoakSec:     new(int32(DefaultSoak / time.Second)),
		TimeoutSec:  cmp.Or(o.GetTimeoutSec(), int32(DefaultTimeout/time.Second)),
	}
	if o != nil && o.SoakSec != nil {
		full.SoakSec = new(o.GetSoakSec())
	}
	return full
}

// placement is where a caller wants a version to go.
type placement struct {
	selector   string
	all, again bool
	priority   *int32
}

// assignment makes the assignment of a version. What the placement leaves out is taken from the item's
// present assignment.
func (e *edit) assignment(version string, a placement) (*apiv1.Assignment, error) {
	base := cmp.Or(e.item.GetCandidate(), e.item.GetAssignment())
	wanted, err := selector.Parse(a.selector)
	switch {
	case err != nil:
		return nil, err
	case a.all && !wanted.Empty():
		return nil, fault.Field("all", "give a selector or all, not both")
	case !a.all && wanted.Empty() && base == nil:
		return nil, fault.Field("selector",
			"%s is assigned to nobody yet; give a selector, or all for every agent that takes its kind",
			e.item.GetName())
	case !a.all && wanted.Empty():
		wanted, err = selector.Parse(base.GetSelector())
		if err != nil {
			return nil, err
		}
	}
	scope, err := selector.Parse(e.item.GetScope())
	to := &apiv1.Assignment{Version: version, Selector: wanted.And(scope).String(), Priority: base.GetPriority()}
	if a.priority != nil {
		to.Priority = *a.priority
	}
	if a.again {
		to.Attempt = uuid.NewString()
	} else if version == base.GetVersion() {
		to.Attempt = base.GetAttempt()
	}
	return to, err
}

// begin opens a roll-out of an assignment. A nil assignment deletes the item. begin does nothing if the
// assignment is in force already, or if the open roll-out brings it.
func (e *edit) begin(to *apiv1.Assignment, options *apiv1.RolloutPlan) error {
	options = withDefaults(options)
	if _, err := planOf(options, 0); err != nil {
		return err
	}
	switch state := e.rollout.GetState(); {
	case isOpen(state) && proto.Equal(to, e.item.GetCandidate()),
		state == succeeded && to != nil && proto.Equal(to, e.item.GetAssignment()):
		return nil
	case isOpen(state):
		return e.stillOpen()
	}
	id, err := uuid.NewV7()
	e.item.AssignedByRolloutId = assignedBy(e.item)
	e.item.Candidate = to
	e.rollout = &apiv1.Rollout{
		Id: id.String(), State: running, Name: e.item.GetName(), Kind: e.item.GetKind(), Scope: e.item.GetScope(),
		From: e.item.GetAssignment(), To: to, FromDigest: e.digestOf(e.item.GetAssignment()), ToDigest: e.digestOf(to),
		Plan: options, Counts: new(apiv1.RolloutCounts), OrderedBy: e.actor, KeyId: e.keyID, CreatedAt: timestamppb.Now(),
	}
	e.log(audit.RolloutStarted, rolloutDetails(e.rollout))
	return err
}

func (e *edit) stillOpen() error {
	return remedy.RolloutOpen.Of(fault.New(fault.WrongState, "%s has an open roll-out", e.item.GetName()))
}

// digestOf returns the digest of an assignment's version, and "" for no assignment.
func (e *edit) digestOf(a *apiv1.Assignment) string {
	if a == nil {
		return ""
	}
	v, _ := findVersion(e.item, a.GetVersion()) // an assigned version is never dropped
	return v.GetDigest()
}

// setState pauses or resumes the open roll-out.
func (e *edit) setState(state apiv1.RolloutState, reason string) {
	if previous := e.rollout.GetState(); previous != state {
		e.rollout.State, e.rollout.StateReason = state, reason
		e.logStateChange(previous)
	}
}

// finish ends the open roll-out, and returns the state that it had.
func (e *edit) finish(state apiv1.RolloutState, reason string) (previous apiv1.RolloutState) {
	previous = e.rollout.GetState()
	e.rollout.State, e.rollout.StateReason = state, reason
	e.rollout.FinishedAt = timestamppb.Now()
	e.rollout.Counts.Running = 0
	e.item.Candidate = nil
	return previous
}

// rollBack ends the open roll-out, so that what is in force is desired for every agent again.
func (e *edit) rollBack(ctx context.Context, reason string) error {
	previous := e.finish(rolledBack, reason)
	if err := e.beginRestore(ctx); err != nil {
		return err
	}
	e.logStateChange(previous)
	return nil
}

// abort is rollBack at a caller's request.
func (e *edit) abort(ctx context.Context) error {
	e.rollout.AbortedBy = e.actor
	return e.rollBack(ctx, "aborted by "+e.actor)
}

// promote puts the open roll-out's change in force for every agent.
func (e *edit) promote(ctx context.Context) error {
	to := e.item.GetCandidate()
	e.logStateChange(e.finish(succeeded, ""))
	if to != nil {
		if !proto.Equal(to, e.item.GetAssignment()) {
			e.item.Previous = e.item.GetAssignment()
			e.item.Assignment = to
			e.item.AssignedByRolloutId = e.rollout.GetId()
		}
		return nil
	}
	e.dropped = true
	e.log(audit.ItemDeleted, map[string]string{})
	for _, v := range e.item.GetVersions() {
		if err := e.dropContent(ctx, v); err != nil {
			return err
		}
	}
	return nil
}

// launch makes a change that may begin a roll-out, and takes that roll-out's first
// step, so that the reply can count its targets.
func (s *Service) launch(
	ctx context.Context, p access.Principal, c class, name string, create bool, change func(*edit) error,
) (*apiv1.Rollout, error) {
	e, err := s.change(ctx, p, c, name, create, change)
	if err != nil {
		return nil, err
	}
	// The change is committed. An error would tell the caller that it is not, so none is returned from here on.
	r := e.rollout
	if r.GetState() == running && r.GetWave() == 0 {
		if err := s.newDriver(p.TenantID, r.GetId()).step(ctx); err != nil {
			s.Logger.Warn("a roll-out's first step failed, and will be tried again", "rollout_id", r.GetId(), "error", err)
		}
		if latest, err := s.rollout(ctx, p.TenantID, r.GetId()); err == nil {
			r = latest
		}
	}
	if err := s.present(ctx, p, r); err != nil {
		s.Logger.Warn("could not find out whether a roll-out is revertible", "rollout_id", r.GetId(), "error", err)
	}
	return r, nil
}

// PauseRollout lets the present wave finish, and starts no other.
func (s *Service) PauseRollout(
	ctx context.Context, p access.Principal, req *apiv1.PauseRolloutRequest,
) (*apiv1.Rollout, error) {
	return s.operate(ctx, p, req.GetId(), paused, "paused by "+p.Actor())
}

// ResumeRollout undoes PauseRollout. If the roll-out's key has been revoked or has expired, the
// caller's key takes its place.
func (s *Service) ResumeRollout(
	ctx context.Context, p access.Principal, req *apiv1.ResumeRolloutRequest,
) (*apiv1.Rollout, error) {
	return s.operate(ctx, p, req.GetId(), running, "")
}

// AbortRollout rolls an open roll-out back.
func (s *Service) AbortRollout(
	ctx context.Context, p access.Principal, req *apiv1.AbortRolloutRequest,
) (*apiv1.Rollout, error) {
	return s.operate(ctx, p, req.GetId(), rolledBack, "")
}

func (s *Service) operate(
	ctx context.Context, p access.Principal, id string, state apiv1.RolloutState, reason string,
) (*apiv1.Rollout, error) {
	r, err := s.GetRollout(ctx, p, &apiv1.GetRolloutRequest{Id: id})
	if err != nil || r.GetState() == state {
		return r, err
	}
	ended := fault.New(fault.WrongState,
		"this roll-out of %s has ended; apply, assign or roll back to start another", r.GetName())
	if !isOpen(r.GetState()) {
		return nil, ended
	}
	e, err := s.change(ctx, p, kinds[Kind(r.GetKind())].class, r.GetName(), false, func(e *edit) error {
		if e.rollout.GetId() != r.GetId() || !isOpen(e.rollout.GetState()) {
			return ended
		}
		if state == rolledBack {
			return e.abort(ctx)
		}
		e.setState(state, reason)
		if state != running {
			return nil
		}
		_, err := s.keyOf(ctx, p.TenantID, e.rollout)
		if keyIsInvalid(err) {
			e.rollout.KeyId = p.KeyID
			return nil
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return e.rollout, s.present(ctx, p, e.rollout)
}
