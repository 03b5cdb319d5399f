package batch

import (
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func (s *site) preview(req *apiv1.CreateBatchRequest) (*apiv1.PreviewBatchResponse, error) {
	return s.PreviewBatch(s.ctx, s.owner, &apiv1.PreviewBatchRequest{Batch: shell(req)})
}

func TestAPreviewForecastsWhatTheRunThenDoes(t *testing.T) {
	for warning, req := range map[string]*apiv1.CreateBatchRequest{
		"2 servers cannot be reached": {},
		"1 server would refuse":       {MaxParallel: "2", MaxFailures: "1", IgnoreUnreachable: true},
		"at the start of wave 1":      {MaxFailures: "1"},
		"at the start of wave 2":      {MaxParallel: "2", MaxFailures: "1"},
		"after wave 2":                {MaxParallel: "2", MaxFailures: "2"},
		"a canary did not succeed":    {Canary: "2"},
	} {
		run(t, 0, func(t *testing.T, s *site) {
			for i := range 6 {
				if h := s.enrol(); i != 1 && i != 2 {
					h.connect()
				}
			}
			oneWaiting := uint32(1)
			expect.Must(s.Access.UpdateTenant(s.ctx, s.owner, &apiv1.UpdateTenantRequest{Name: s.owner.TenantID, MaxWaiting: &oneWaiting}))
			s.owner = expect.Must(s.Access.Authenticate(s.ctx, s.ownerKey, ""))
			for range 2 { // One job is sent, and the other fills the queue.
				expect.Must(s.Jobs.Enqueue(s.ctx, s.owner, &apiv1.EnqueueJobRequest{ServerId: "h3", Type: "SHELL", ArgsJson: secretArgs}))
				settle()
			}
			s.db.take()
			preview := expect.Must(s.preview(req))
			if !strings.Contains(strings.Join(preview.GetWarnings(), "\n"), warning) || s.db.take().writes > 0 {
				t.Errorf("the preview wrote something, or its warnings %q lack %q", preview.GetWarnings(), warning)
			}

			s.start()
			get := &apiv1.GetBatchRequest{Id: s.submit(req)}
			var b *apiv1.Batch
			for b.GetFinishedAt() == nil {
				time.Sleep(2 * pollInterval)
				b = expect.Must(s.GetBatch(s.ctx, s.owner, get))
				for _, target := range b.GetTargets() {
					if target.GetState() == targetRunning {
						s.hosts[target.GetName()[1]-'0'].succeed()
					}
				}
			}
			for i, target := range b.GetTargets() {
				said := preview.GetTargets()[i]
				ran := said.GetExpected() == apiv1.TargetState_TARGET_STATE_UNSPECIFIED && target.GetState() == targetSucceeded
				sameReason := said.GetReason() == target.GetReason() || target.GetState() == targetSkipped
				if said.GetName() != target.GetName() || !ran && said.GetExpected() != target.GetState() || !sameReason {
					t.Errorf("%s: the preview said %v, and the run %v", warning, said, target)
				}
			}
			spent := b.GetCounts().GetFailed()
			if !req.GetIgnoreUnreachable() {
				spent += b.GetCounts().GetOffline()
			}
			halts := strings.Contains(strings.Join(preview.GetWarnings(), "\n"), "would halt")
			if preview.GetBudgetSpent() != spent || halts != (b.GetState() == halted) {
				t.Errorf("%s: the preview is %v, and the batch is %s with %v", warning, preview, b.GetState(), b.GetCounts())
			}
		})
	}
}

func TestAPreviewKnowsTheTenantsOtherBatches(t *testing.T) {
	run(t, 1, func(t *testing.T, s *site) {
		id := s.submit(&apiv1.CreateBatchRequest{IdempotencyKey: "k"})
		s.enrol()
		expect.Fault(t, expect.Err(s.preview(&apiv1.CreateBatchRequest{IdempotencyKey: "k", Type: "PING"})), fault.Conflict, id)
		for range OpenBatches - 1 {
			s.submit(&apiv1.CreateBatchRequest{})
		}
		expect.Fault(t, expect.Err(s.preview(&apiv1.CreateBatchRequest{})), fault.LimitExceeded, "running or paused")
		repeat := expect.Must(s.preview(&apiv1.CreateBatchRequest{IdempotencyKey: "k"}))
		if repeat.GetExistingBatchId() != id || len(repeat.GetTargets()) != 1 {
			t.Errorf("the preview of a repeat is %v", repeat)
		}
	})
}

func TestTheLargestPreviewGivesUpReasonsToFit(t *testing.T) {
	chosen := newSelection(&draft{})
	one := candidate{serverID: uuid.NewString(), name: strings.Repeat("n", 100), state: apiv1.AgentState_AGENT_STATE_OFFLINE}
	one.expected = outcome{state: targetOffline, reason: offlineReason(nil)}
	for range BatchTargets {
		chosen.candidates = append(chosen.candidates, one)
	}
	preview := expect.Must(chosen.preview())
	if targets := preview.GetTargets(); targets[0].GetReason() == "" || preview.GetBudgetSpent() != BatchTargets {
		t.Errorf("the first target is %v, and %d spend the budget", targets[0], preview.GetBudgetSpent())
	}
}
