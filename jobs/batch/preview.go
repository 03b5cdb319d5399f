package batch

import (
	"context"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/waves"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// PreviewBatch runs the checks of CreateBatch. It says which servers the batch would reach in which wave,
// and what is already known of their outcomes.
func (s *Service) PreviewBatch(
	ctx context.Context, p access.Principal, req *apiv1.PreviewBatchRequest,
) (*apiv1.PreviewBatchResponse, error) {
	d, err := s.newDraft(p, req.GetBatch())
	if err != nil {
		return nil, err
	}
	// A backend signs its orders after the preview, so the request may be the repeat of a signed batch or of an
	// unsigned one.
	d.digests = slices.Concat(d.digestsIf(s.Keys, true), d.digestsIf(s.Keys, false))
	return s.dryRun(ctx, d, func(map[string]signedOrder) (*selection, error) { return s.selectTargets(ctx, d) })
}

// dryRun is create without its commits.
func (s *Service) dryRun(ctx context.Context, d *draft, choose chooser) (*apiv1.PreviewBatchResponse, error) {
	var existing header
	var repeat bool
	err := store.Update(ctx, s.Store, d.partition(), func(tx *store.Txn) (err error) {
		existing, repeat, err = s.admit(ctx, tx, d)
		return err
	})
	if err != nil {
		return nil, err
	}
	if repeat {
		return s.previewRepeat(ctx, d.by, existing)
	}
	d.previewing = true
	chosen, err := choose(nil)
	if err != nil {
		return nil, err
	}
	if err := s.Store.Full(); err != nil {
		return nil, err
	}
	if err := s.expectFullQueues(ctx, chosen); err != nil {
		return nil, err
	}
	return chosen.preview()
}

// previewRepeat is the preview of a request whose idempotency key has a batch already.
func (s *Service) previewRepeat(ctx context.Context, p access.Principal, h header) (*apiv1.PreviewBatchResponse, error) {
	preview := &apiv1.PreviewBatchResponse{
		Plan: h.batch().GetPlan(), TenantId: h.tenant, ExistingBatchId: h.id,
		Warnings: []string{fmt.Sprintf("batch %s has this idempotency key already, so nothing new would run", h.id)},
	}
	for from, total := 0, h.plan().Total; from < total; from += s.chunk {
		targets, err := s.targets(ctx, h, from, min(from+s.chunk, total))
		if err != nil {
			return nil, err
		}
		agents, err := s.Fleet.Records(ctx, h.tenant, serverIDs(targets))
		if err != nil {
			return nil, err
		}
		for _, stored := range targets {
			t := stored.GetTarget()
			a := agents[t.GetServerId()].GetAgent()
			if p.Restricted() && !p.MaySee(fleet.Labels(a)) {
				a = nil // Its labels have changed, so its present state is hidden from the caller.
			}
			preview.Targets = append(preview.Targets, &apiv1.PreviewTarget{
				ServerId: t.GetServerId(), Name: t.GetName(), Wave: t.GetWave(), State: a.GetState(), Connected: a.GetConnected(),
			})
		}
	}
	return preview, fitPreview(preview)
}

// expectFullQueues notes which targets have no room for another job.
func (s *Service) expectFullQueues(ctx context.Context, chosen *selection) error {
	req := jobRequest(chosen.draft.req)
	for some := range slices.Chunk(chosen.candidates, s.chunk) {
		destinations := make([]engine.Destination, len(some))
		for i, c := range some {
			destinations[i] = engine.Destination{ServerID: c.serverID, Name: c.name, Spec: c.spec}
		}
		refusals, err := s.Jobs.CheckRoom(ctx, chosen.draft.by, req, destinations)
		if err != nil {
			return err
		}
		for i, refusal := range refusals {
			if refusal != nil && some[i].expected.state != targetOffline {
				some[i].expected = refused(refusal)
			}
		}
	}
	return nil
}

func (c *selection) preview() (*apiv1.PreviewBatchResponse, error) {
	plan := c.draft.plan(len(c.candidates))
	plan.IgnoreUnreachable = c.draft.req.GetIgnoreUnreachable()
	preview := &apiv1.PreviewBatchResponse{Plan: c.draft.shownPlan(plan.Total), TenantId: c.draft.tenant}
	for i, one := range c.candidates {
		preview.Targets = append(preview.Targets, &apiv1.PreviewTarget{
			ServerId: one.serverID, Name: one.name, State: one.state, Connected: one.connected,
			Wave: uint32(plan.WaveOf(i)), Expected: one.expected.state, Reason: one.expected.reason,
		})
	}
	preview.Warnings = c.warnings()
	if halt := expectHalt(plan, preview.GetTargets()); halt != "" {
		preview.Warnings = append(preview.Warnings, halt)
		preview.WouldHalt = true
	}
	for _, t := range preview.GetTargets() {
		t.SpendsBudget = t.GetExpected() == targetFailed || t.GetExpected() == targetOffline && !plan.IgnoreUnreachable
		if t.GetSpendsBudget() {
			preview.BudgetSpent++
		}
	}
	if err := fitPreview(preview); err != nil {
		return nil, err
	}
	return preview, nil
}

// warnings sums up what is known of the targets.
func (c *selection) warnings() (warnings []string) {
	var offline, refusing, reconnecting int
	for _, one := range c.candidates {
		switch {
		case one.expected.state == targetOffline:
			offline++
		case one.expected.state == targetFailed:
			refusing++
		case one.presence == waves.Reconnecting:
			reconnecting++
		}
	}
	add := func(n int, format string) {
		if n > 0 {
			warnings = append(warnings, fmt.Sprintf(format, servers(n)))
		}
	}
	add(offline, "%s cannot be reached, and would not run the command")
	add(refusing, "%s would refuse the job")
	add(reconnecting, "%s would run the command only after reconnecting in time")
	return warnings
}

// expectHalt plays a plan through, as if each target with no expected outcome succeeded. If the batch halts even so,
// it marks the targets that would be skipped, and returns a warning.
//
// It follows the order of startChunk: a wave's offline hosts are counted before its other targets start.
func expectHalt(plan waves.Plan, targets []*apiv1.PreviewTarget) string {
	var at waves.Progress
	for at.Wave = 1; at.Wave <= plan.Waves(); at.Wave++ {
		from, to := plan.Wave(at.Wave)
		var present []*apiv1.PreviewTarget
		failing := 0
		for _, t := range targets[from:to] {
			switch t.GetExpected() {
			case targetOffline:
				at.Unreachable++
				continue
			case targetFailed:
				failing++
			}
			present = append(present, t)
		}
		if why := plan.HaltReason(at); why != "" {
			return skip(slices.Concat(present, targets[to:]), fmt.Sprint("at the start of wave ", at.Wave), why)
		}
		at.Failed += failing
		if why := plan.HaltReason(at); why != "" {
			return skip(targets[to:], fmt.Sprint("after wave ", at.Wave), why)
		}
	}
	return ""
}

// skip marks the targets that a halt would skip, and returns the warning. A batch that skips none has not halted.
func skip(skipped []*apiv1.PreviewTarget, when, why string) string {
	if len(skipped) == 0 {
		return ""
	}
	for _, t := range skipped {
		reason := "the batch would halt first"
		if t.GetReason() != "" {
			reason += "; besides, " + t.GetReason()
		}
		t.Expected, t.Reason = targetSkipped, reason
	}
	return fmt.Sprintf("the batch would halt %s with the reason %q, and skip %s", when, why, servers(len(skipped)))
}

// fitPreview keeps a preview within its limit. It gives up the reasons of all but the first targets
// before it refuses.
func fitPreview(preview *apiv1.PreviewBatchResponse) error {
	if proto.Size(preview) <= PreviewBytes {
		return nil
	}
	reasons := 0
	for _, t := range preview.GetTargets() {
		if t.GetReason() != "" {
			reasons++
		}
		if reasons > PreviewReasons {
			t.Reason = ""
		}
	}
	if proto.Size(preview) > PreviewBytes {
		return fault.Field("selector",
			"matches %d agents, and their list is over the limit of %d MiB for a preview; narrow it",
			len(preview.GetTargets()), PreviewBytes>>20)
	}
	return nil
}

// servers formats a number of servers.
func servers(n int) string {
	if n == 1 {
		return "1 server"
	}
	return fmt.Sprintf("%d servers", n)
}
