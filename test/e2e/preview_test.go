package e2e

import (
	"context"
	"crypto/ed25519"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func asBatch(job *apiv1.EnqueueJobRequest) *apiv1.CreateBatchRequest {
	return &apiv1.CreateBatchRequest{
		Servers: []string{job.GetServerId()}, Type: job.GetType(), ArgsJson: job.GetArgsJson(), TimeoutSec: job.GetTimeoutSec(),
		RequiredCapabilities: job.GetRequiredCapabilities(), IdempotencyKey: job.GetIdempotencyKey(),
	}
}

func awaitBatch(g *harness.Gateway, id string) (last *apiv1.Batch) {
	for b, err := range g.Client.WatchBatch(g.Context(), id) {
		last = expect.Must(b, err)
	}
	return last
}

func TestAPreviewAndItsRunAgree(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	names := []string{"web", "revoked"}
	g.LibraryAgents(2, func(i int, c *agent.Config) {
		c.Name, c.Allow = names[i], nil
		c.Commands = append(c.Commands, command.Command{
			Spec: commandspec.MustBuiltin("SHELL"),
			Run:  func(context.Context, command.Job) (command.Result, error) { return command.Result{}, nil },
		})
	})
	ctx, c := g.Context(), g.Client
	expect.Must(c.Fleet.RevokeAgent(ctx, &apiv1.RevokeAgentRequest{Name: "revoked"}))
	const shell = `{"command": "true"}`

	t.Run("what the gateway refuses", func(t *testing.T) {
		taken := &apiv1.EnqueueJobRequest{ServerId: "web", Type: "PING", IdempotencyKey: "taken"}
		first := g.Enqueue(taken)
		expect.Must(c.Batches.CreateBatch(ctx, asBatch(taken)))
		if repeat := expect.Must(c.Jobs.PreviewJob(ctx, &apiv1.PreviewJobRequest{Job: taken})); repeat.GetExistingJobId() != first.GetId() {
			t.Errorf("the preview of a repeat is %v", repeat)
		}
		limited := g.As(expect.Must(c.Access.CreateKey(ctx, &apiv1.CreateKeyRequest{
			Name: "pinger", Role: apiv1.Role_ROLE_ENQUEUER, CommandTypes: []string{"PING"},
		})).GetSecret()).Client
		for words, job := range map[string]*apiv1.EnqueueJobRequest{
			"from 1 s to 7 days": {ServerId: "web", Type: "PING", TimeoutSec: 3600_000},
			"revoked":            {ServerId: "revoked", Type: "PING"},
			"nowhere":            {ServerId: "nowhere", Type: "PING"},
			"may run only PING":  {ServerId: "web", Type: "SHELL", ArgsJson: shell},
			"colour":             {ServerId: "web", Type: "PING", ArgsJson: `{"colour": 1}`},
			"belongs to":         {ServerId: "web", Type: "PING", IdempotencyKey: "taken", TimeoutSec: 7},
		} {
			for _, errs := range [][2]error{
				{expect.Err(limited.Jobs.PreviewJob(ctx, &apiv1.PreviewJobRequest{Job: job})), expect.Err(limited.Jobs.EnqueueJob(ctx, job))},
				{
					expect.Err(limited.Batches.PreviewBatch(ctx, &apiv1.PreviewBatchRequest{Batch: asBatch(job)})),
					expect.Err(limited.Batches.CreateBatch(ctx, asBatch(job))),
				},
			} {
				expect.Fault(t, errs[1], fault.From(errs[1]).Code, words)
				expect.Fault(t, errs[0], fault.From(errs[1]).Code, errs[1].Error())
			}
		}
	})

	t.Run("what the agent refuses", func(t *testing.T) {
		for words, job := range map[string]*apiv1.EnqueueJobRequest{
			"--allow SHELL": {ServerId: "web", Type: "SHELL", ArgsJson: shell},
			"lacks gpu":     {ServerId: "web", Type: "PING", RequiredCapabilities: []string{"gpu"}},
			"":              {ServerId: "web", Type: "PING"},
		} {
			job.IdempotencyKey = "agent " + words
			warning := expect.Must(c.Jobs.PreviewJob(ctx, &apiv1.PreviewJobRequest{Job: job})).GetWarning()
			if stored := expect.Must(c.Jobs.ListJobs(ctx, &apiv1.ListJobsRequest{IdempotencyKey: job.GetIdempotencyKey()})); len(stored.GetJobs()) > 0 {
				t.Errorf("the preview stored %v", stored)
			}
			refusal := g.Await(g.Enqueue(job).GetId(), apiv1.JobState_JOB_STATE_REJECTED, apiv1.JobState_JOB_STATE_SUCCEEDED).GetError().GetMessage()
			if !strings.Contains(refusal, words) || !strings.HasSuffix(warning, refusal) || (warning == "") != (words == "") {
				t.Errorf("the preview said %q, and the agent %q", warning, refusal)
			}
			said := expect.Must(c.Batches.PreviewBatch(ctx, &apiv1.PreviewBatchRequest{Batch: asBatch(job)})).GetTargets()[0]
			target := awaitBatch(g, expect.Must(c.Batches.CreateBatch(ctx, asBatch(job))).GetId()).GetTargets()[0]
			if failed := target.GetState() == apiv1.TargetState_TARGET_STATE_FAILED; said.GetReason() != target.GetReason() || said.GetSpendsBudget() != failed {
				t.Errorf("the preview said %v, and the run %v", said, target)
			}
		}
	})

	t.Run("the repeat of a signed batch", func(t *testing.T) {
		key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
		signer := expect.Must(client.New(expect.Must(client.LoadProfile(g.Profile)), client.WithOrderKey(key)))
		defer signer.Close()
		req := &apiv1.CreateBatchRequest{Servers: []string{"w*"}, Type: "PING", IdempotencyKey: "signed"}
		first := expect.Must(signer.StartBatch(ctx, req))
		if again := expect.Must(signer.StartBatch(ctx, req)); again.GetId() != first.GetId() || !again.GetSigned() {
			t.Errorf("got %v, and then %v", first, again)
		}
	})

	t.Run("an agent that is away", func(t *testing.T) {
		away := g.Agent("away")
		away.Kill()
		g.AwaitAgent("away", func(a *apiv1.Agent) bool { return !a.GetConnected() })
		preview := expect.Must(c.Jobs.PreviewJob(ctx, &apiv1.PreviewJobRequest{Job: away.Shell("true")}))
		if !strings.Contains(preview.GetWarning(), "would wait for up to") {
			t.Errorf("the preview is %v", preview)
		}
	})
}
