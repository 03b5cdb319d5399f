package jobcmd

import (
	"cmp"
	"context"
	"fmt"

	"github.com/yakgate/yakgate/internal/cli/operator"
	"github.com/yakgate/yakgate/internal/cli/term"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// showPreview has the gateway check the request, and shows what would happen. Nothing runs.
func (r *run) showPreview(ctx context.Context, s *operator.Session) error {
	if r.targets.One() != "" {
		return r.previewJob(ctx, s)
	}
	req, err := r.batchRequest()
	if err != nil {
		return err
	}
	preview, err := s.Batches.PreviewBatch(ctx, &apiv1.PreviewBatchRequest{Batch: req})
	if err != nil {
		return err
	}
	defer noteWarnings(s, preview)
	return s.Show(preview, func(t term.Table) { previewTable(t, preview) })
}

func (r *run) previewJob(ctx context.Context, s *operator.Session) error {
	req, err := r.jobRequest(ctx, s)
	if err != nil {
		return err
	}
	preview, err := s.Jobs.PreviewJob(ctx, &apiv1.PreviewJobRequest{Job: req})
	switch {
	case err != nil:
		return err
	case preview.GetExistingJobId() != "":
		return s.Say(preview, "job %s has this key, so nothing would run again", preview.GetExistingJobId())
	case preview.GetWarning() != "":
		return s.Say(preview, "the job would be accepted for %s, but %s", preview.GetName(), preview.GetWarning())
	}
	return s.Say(preview, "%s would be sent to %s", req.GetType(), preview.GetName())
}

func previewRetry(ctx context.Context, s *operator.Session, req *apiv1.RetryBatchRequest) error {
	retry, err := s.Batches.PreviewRetry(ctx, &apiv1.PreviewRetryRequest{
		Id: req.GetId(), IncludeUnknown: req.GetIncludeUnknown(), IncludeSkipped: req.GetIncludeSkipped(),
		IgnoreUnreachable: req.IgnoreUnreachable, MaxFailures: req.GetMaxFailures(),
	})
	if err != nil {
		return err
	}
	err = s.Show(retry, func(t term.Table) { previewTable(t, retry.GetPreview()) })
	if leftOut := formatCounts(retry.GetLeftOut()); leftOut != "" {
		s.Note("left out: %s", leftOut)
	}
	noteWarnings(s, retry.GetPreview())
	if retry.GetPreview().GetWouldHalt() {
		s.Note("--ignore-unreachable and --max-failures change what halts the retry")
	}
	return err
}

func previewTable(t term.Table, preview *apiv1.PreviewBatchResponse) {
	t.Row("WAVE", "NAME", "STATE", "SERVER ID", "EXPECTED")
	for _, target := range preview.GetTargets() {
		state := operator.Word(target.GetState())
		if target.GetState() == apiv1.AgentState_AGENT_STATE_ONLINE && !target.GetConnected() {
			state += ",disconnected"
		}
		expected := cmp.Or(operator.Word(target.GetExpected()), "runs") +
			operator.If(target.GetSpendsBudget(), ", and spends the failure budget") +
			operator.If(target.GetReason() != "", ": "+target.GetReason())
		t.Row(fmt.Sprint(target.GetWave()), target.GetName(), state, target.GetServerId(), expected)
	}
}

func noteWarnings(s *operator.Session, preview *apiv1.PreviewBatchResponse) {
	for _, warning := range preview.GetWarnings() {
		s.Note("warning: %s", warning)
	}
}
