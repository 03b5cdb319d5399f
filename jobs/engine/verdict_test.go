package engine

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var reviewer = access.Principal{TenantID: operator.TenantID, KeyID: "3", Name: "reviewer", Role: apiv1.Role_ROLE_OPERATOR}

// resolved returns a job that became unknown, and that the operator then resolved.
func (h *host) resolved(verdict apiv1.JobState) string {
	id := h.enqueue(h.shell())
	h.lose(id)
	must(h.Resolve(h.t.Context(), operator, &apiv1.ResolveJobRequest{Id: id, State: verdict, Reason: "I looked"}))
	return id
}

// fail reports that a job exited with code 9.
func (h *host) fail(id string) {
	m := &agentv1.CommandError{
		JobId: id, Seq: 1000, Outcome: &agentv1.Outcome{ExitCode: 9},
		Error: &agentv1.Error{Code: fault.ExecutionFailed, Message: "exit status 9"},
	}
	frame := &agentv1.Frame{Type: agentv1.EventType_COMMAND_ERROR, Message: must(proto.Marshal(m))}
	must(0, h.link.Handle(h.t.Context(), []Report{{Message: m, Frame: frame}}))
}

func (h *host) eventsOf(id, eventType string) []*apiv1.Event {
	filter := audit.Filter{TenantID: operator.TenantID, JobID: id, Types: []string{eventType}}
	events, _, _, err := audit.NewReader(h.Store).List(h.t.Context(), filter, "", 100)
	return must(events, err)
}

func (h *host) wantDetails(id, eventType string, want map[string]string) {
	h.t.Helper()
	events := h.eventsOf(id, eventType)
	if len(events) != 1 {
		h.t.Fatalf("the job has %d events of type %s", len(events), eventType)
	}
	for _, name := range slices.Sorted(maps.Keys(want)) {
		if got := events[0].GetDetails()[name]; got != want[name] {
			h.t.Errorf("%s has %s=%q, want %q", eventType, name, got, want[name])
		}
	}
}

func (h *host) wantExplained(id string, parts ...string) {
	h.t.Helper()
	text := must(h.Explain(h.t.Context(), operator, id)).GetExplanation()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			h.t.Errorf("the explanation %q lacks %q", text, part)
		}
	}
}

func (h *host) wantListed(req *apiv1.ListJobsRequest, want ...string) {
	h.t.Helper()
	var got []string
	for req = proto.CloneOf(req); ; {
		page := must(h.List(h.t.Context(), operator, req))
		for _, job := range page.GetJobs() {
			got = append(got, job.GetId())
		}
		if req.PageToken = page.GetNextPageToken(); req.GetPageToken() == "" {
			break
		}
	}
	if !slices.Equal(got, want) {
		h.t.Errorf("{%v} lists %q, want %q", req, got, want)
	}
}

// finishUpgrade lets the background work run once, after which lists trust the index by state.
func (h *host) finishUpgrade() {
	stop := h.runInBackground()
	time.Sleep(time.Second)
	stop()
}

func (h *host) forbidReading(id string) {
	h.spy().onGet = func(keys []string) error {
		if slices.Contains(keys, jobKey(id)) {
			h.t.Error("a job that cannot match was read")
		}
		return nil
	}
}

var needingAttention = &apiv1.ListJobsRequest{NeedsAttention: true}

func TestAResultThatDisagreesWithAVerdictNeedsAttentionUntilItIsReviewed(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.finishUpgrade()
		ordinary := h.enqueue(h.shell())
		h.succeed(ordinary)
		h.forbidReading(ordinary)
		id := h.resolved(lifecycle.Succeeded)
		h.fail(id)
		h.fail(id)
		if job := h.job(id); job.GetState() != lifecycle.Succeeded || !job.GetContradicted() ||
			job.GetReportedState() != lifecycle.Failed || job.GetResult().GetExitCode() != 9 {
			t.Errorf("the job is %v", job)
		}
		h.wantDetails(id, audit.JobContradicted, map[string]string{
			"verdict": "JOB_STATE_SUCCEEDED", "resolved_by": operator.Actor(), "exit_code": "9", "reason": "exit status 9",
			"agent_says": "JOB_STATE_FAILED", "reported_by": audit.ByAgent(h.identity.AgentID), "server_name": "web",
		})
		h.wantDetails(id, audit.CommandError, map[string]string{"contradicted": "true"})
		h.wantExplained(id, operator.Actor()+" resolved it as succeeded", "web then reported that it failed", "exit code 9")
		h.wantListed(needingAttention, id)
		h.wantListed(&apiv1.ListJobsRequest{NeedsAttention: true, ServerId: "web"}, id)

		review := &apiv1.ResolveJobRequest{Id: id, State: lifecycle.Succeeded, Reason: "I looked"}
		must(h.Resolve(t.Context(), operator, review))
		h.wantListed(needingAttention, id) // A repeat of the verdict is no review.
		review.State = lifecycle.Failed
		expect.Fault(t, expect.Err(h.Resolve(t.Context(), reviewer, review)), fault.WrongState, "its agent then reported failed")
		review.Review = true
		for range 2 {
			job := must(h.Resolve(t.Context(), reviewer, review))
			if job.GetState() != lifecycle.Failed || job.GetReviewedBy() != reviewer.Actor() ||
				job.GetResolvedBy() != operator.Actor() || !job.GetContradicted() || job.GetKeptUntil() != nil {
				t.Errorf("after the review the job is %v", job)
			}
		}
		h.wantExplained(id, operator.Actor()+" resolved it as succeeded", reviewer.Actor()+" reviewed it, and resolved it as failed")
		h.wantListed(needingAttention)
		review.State = lifecycle.Cancelled
		expect.Fault(t, expect.Err(h.Resolve(t.Context(), reviewer, review)), fault.WrongState, "has already reviewed")
	})
}

func TestAContradictedJobIsListedByItsState(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		h.finishUpgrade()
		id := h.resolved(lifecycle.Failed)
		h.succeed(id)
		h.wantListed(&apiv1.ListJobsRequest{States: []apiv1.JobState{lifecycle.Failed}}, id)
		h.wantExplained(id, "resolved it as failed", "web then reported that it succeeded")
	})
}

func TestAResultThatAgreesWithAVerdictContradictsNothing(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.resolved(lifecycle.Failed)
		h.wantExplained(id, operator.Actor()+" resolved it as failed", "web has not reported")
		h.fail(id)
		if job := h.job(id); job.GetContradicted() || job.GetReportedState() != lifecycle.Failed {
			t.Errorf("the job is %v", job)
		}
		review := &apiv1.ResolveJobRequest{Id: id, State: lifecycle.Failed, Review: true}
		expect.Fault(t, expect.Err(h.Resolve(t.Context(), reviewer, review)), fault.WrongState, "nothing to review")
		if events := h.eventsOf(id, audit.JobContradicted); len(events) > 0 {
			t.Errorf("got %v", events)
		}
	})
}

func TestAnAgentThatNeverStartedContradictsAVerdictOfSuccess(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.resolved(lifecycle.Succeeded)
		for range 2 {
			h.report(&agentv1.CommandAck{JobId: id, Start: startRequest(id, 1).GetStart(), Error: &agentv1.Error{Code: fault.WrongState}})
		}
		if job := h.job(id); !job.GetContradicted() || job.GetReportedState() != lifecycle.Rejected || job.GetStartedAt() != nil {
			t.Errorf("the job is %v", job)
		}
		h.wantDetails(id, audit.JobContradicted, map[string]string{"agent_says": "JOB_STATE_REJECTED"})
		h.wantExplained(id, "it never started")
	})
}

func TestAContradictedJobIsKeptLikeAnUnknownOne(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.resolved(lifecycle.Succeeded)
		h.report(&agentv1.CommandLog{JobId: id, Seq: 1, Data: []byte("why")})
		h.fail(id)
		h.revoke()
		h.pass(lifecycle.UnknownRetention - time.Second)
		if output := h.job(id).GetResult().GetOutput(); output != "why" {
			t.Errorf("the output is %q", output)
		}
		h.pass(2 * time.Second)
		h.wantDetails(id, audit.JobDropped, map[string]string{"contradicted": "true"})
		h.wantNothingStored()
	})
}

func TestAContradictionThatTheFirstReleaseStoredIsFound(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.resolved(lifecycle.Succeeded)
		h.fail(id)
		must(0, store.Update(t.Context(), h.Store, h.partition(), func(tx *store.Txn) error {
			record := must(readState(t.Context(), h.Store, id))
			tx.Delete(listKey(record.GetJob(), record.GetStateFacet()))
			record.StateFacet = ""
			record.Job.Contradicted, record.Job.ReportedState, record.Job.KeptUntil = false, 0, nil
			tx.Save(jobKey(id), record)
			return nil
		}))
		if job := h.job(id); !job.GetContradicted() || job.GetReportedState() != lifecycle.Failed {
			t.Errorf("before its upgrade the job is %v", job)
		}
		h.wantListed(needingAttention, id)
		h.finishUpgrade()
		h.wantListed(needingAttention, id)
		h.pass(2 * DefaultJobRetention)
		h.wantState(lifecycle.Succeeded, id)
	})
}

func TestTheGatewayIsTheActorOfWhatItDecidesOnAnAgentsReport(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		h.start(id, 1)
		h.start(id, 2)
		if actor := h.eventsOf(id, audit.JobUnknown)[0].GetActor(); actor != audit.ByGateway {
			t.Errorf("%s made the job unknown", actor)
		}
	})
}

func TestAnExplanationDoesNotBlameTheServerForTheGatewaysTimeout(t *testing.T) {
	withHost(t, func(_ *testing.T, h *host) {
		id := h.enqueue(h.request("PING", ""))
		h.report(&agentv1.CommandProgress{JobId: id, Seq: 1})
		for range 4 {
			h.pass(time.Minute)
		}
		h.wantExplained(id, "the gateway stopped waiting for web")
	})
}

func TestTheEventThatEndsAJobCanBeActedOnAlone(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		req := h.shell()
		req.IdempotencyKey, req.Metadata = "invoice-7", map[string]string{"site": "example.org"}
		id := must(h.EnqueueOwned(t.Context(), operator, &apiv1.JobOwner{Kind: apiv1.JobOwnerKind_JOB_OWNER_KIND_BATCH, Id: "b1"}, req)).GetId()
		h.start(id, 1)
		h.fail(id)
		want := map[string]string{
			"type": "SHELL", "server_name": "web", "idempotency_key": "invoice-7", "metadata.site": "example.org",
			"owner_kind": "JOB_OWNER_KIND_BATCH", "owner_id": "b1", "previous": "JOB_STATE_RUNNING",
			"code": "ERR_EXECUTION_FAILED", "reason": "exit status 9", "exit_code": "9",
		}
		h.wantDetails(id, audit.CommandError, want)
		h.wantDetails(id, audit.JobStarted, map[string]string{"server_name": ""})

		events := h.eventsOf(id, audit.CommandError)
		must(0, h.WithholdEvents(t.Context(), ownOutput, events))
		want["reason"] = access.Withheld
		for name, value := range want {
			if got := events[0].GetDetails()[name]; got != value {
				t.Errorf("a key that sees only its own output gets %s=%q", name, got)
			}
		}

		req = h.shell()
		req.Metadata = map[string]string{"z": "short"}
		for _, key := range strings.Split("abcdefghijklmno", "") {
			req.Metadata[strings.Repeat(key, MetadataBytes)] = strings.Repeat("v", MetadataBytes)
		}
		id = h.enqueue(req)
		h.cancel(id)
		h.wantDetails(id, audit.JobCancelled, map[string]string{
			"previous": "JOB_STATE_DISPATCHED", "code": "ERR_CANCELLED", "metadata.z": "short", "metadata_omitted": "8",
		})
	})
}

func TestTheEventsOfARolloutsJobLeadToItsAuthor(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		req := h.shell()
		req.Metadata = map[string]string{RolloutAuthor: "key:ann/7"}
		owner := &apiv1.JobOwner{Kind: apiv1.JobOwnerKind_JOB_OWNER_KIND_ROLLOUT, RolloutId: "r1"}
		id := must(h.EnqueueOwned(t.Context(), operator, owner, req)).GetId()
		h.succeed(id)
		for _, eventType := range []string{audit.JobEnqueued, audit.CommandResult} {
			h.wantDetails(id, eventType, map[string]string{"rollout_id": "r1", "rollout_ordered_by": "key:ann/7"})
		}
	})
}

func TestAnAgentsErrorIsWithheldInTheEventsOfBatchesAndRollouts(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		for _, eventType := range []string{audit.ItemFailed, audit.RolloutStateChanged, audit.BatchStateChanged} {
			event := &apiv1.Event{Type: eventType, Details: map[string]string{"error": "line 3: password", "name": "nginx"}}
			must(0, h.WithholdEvents(t.Context(), ownOutput, []*apiv1.Event{event}))
			if want := (map[string]string{"error": access.Withheld, "name": "nginx"}); !maps.Equal(event.GetDetails(), want) {
				t.Errorf("got %v", event)
			}
		}
	})
}

func TestNoJobStartsAfterAVerdictThatWasContradicted(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.resolved(lifecycle.Succeeded)
		after := func() string {
			req := h.shell()
			req.After = id
			return h.enqueue(req)
		}
		started, waiting := after(), after()
		h.start(started, 1)
		stop := h.runInBackground()
		h.fail(id)
		time.Sleep(time.Second)
		stop()
		h.wantState(lifecycle.Running, started)
		h.wantState(lifecycle.Cancelled, waiting, after())
		h.wantExplained(waiting, "is contradicted")
		h.wantExplained(started, "job "+id, "reported that it failed")
		h.wantExplained(id, started)
	})
}

func TestAfterTakesAPrefix(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id, req := h.enqueueWithKey("first"), h.shell()
		req.IdempotencyKey, req.After = "second", id[:8]
		follower := h.enqueue(req)
		req.After = id
		if repeat := h.enqueue(req); repeat != follower || h.job(follower).GetAfter() != id {
			t.Errorf("the follower is %v", h.job(follower))
		}
		h.enqueueWithKey(h.keyWithPrefix(id))
		req.IdempotencyKey, req.After = "third", id[:4]
		expect.Fault(t, expect.Err(h.Enqueue(t.Context(), operator, req)), fault.InvalidArgs, "more than one job")
		req.After, req.Order = id[:8], new(agentv1.SignedOrder)
		expect.Fault(t, expect.Err(h.Enqueue(t.Context(), operator, req)), fault.InvalidArgs, "a whole ID")
	})
}

func TestAnExternalAgentsLateResultContradictsAVerdictOnce(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.resolved(lifecycle.Failed)
		for range 2 {
			must(0, h.FinishExternal(t.Context(), h.link.claim, id, new(agentv1.Outcome), nil))
		}
		h.wantDetails(id, audit.JobContradicted, map[string]string{"agent_says": "JOB_STATE_SUCCEEDED"})
	})
}

func TestARepeatFindsItsJobWhateverItsPrefixInAfterNamesByThen(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id, req := h.enqueueWithKey("first"), h.shell()
		h.succeed(id)
		time.Sleep(DefaultJobRetention / 2)
		req.IdempotencyKey, req.After = "second", id[:4]
		follower := h.enqueue(req)
		h.succeed(follower)
		time.Sleep(time.Hour)
		h.cancel(h.enqueueWithKey(h.keyWithPrefix(id)))
		for _, names := range []string{"two jobs", "another job"} {
			if job, err := h.Enqueue(t.Context(), operator, req); job.GetId() != follower {
				t.Errorf("when the prefix names %s, a repeat gives %v, %v", names, job, err)
			}
			h.pass(DefaultJobRetention / 2)
		}
	})
}

func TestOutputThatNeverReachedAJobIsStatedAsAGap(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		h.report(&agentv1.CommandResult{JobId: id, Seq: 1, Outcome: &agentv1.Outcome{Replayed: true, PrintedBytes: 70}})
		chunks := must(h.Output(t.Context(), operator, &apiv1.GetJobOutputRequest{Id: id})).GetChunks()
		if result := h.job(id).GetResult(); len(chunks) != 1 || chunks[0].GetSkippedBytes() != 70 || result.GetSkippedBytes() != 70 {
			t.Errorf("the output is %v, and the result %v", chunks, result)
		}
	})
}
