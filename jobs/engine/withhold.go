package engine

import (
	"bytes"
	"context"
	"crypto/sha256"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// mayReadOutput reports whether a principal may see a job's args, and what its command said.
func mayReadOutput(p access.Principal, record *recordv1.Job) bool {
	if !p.OwnOutputOnly {
		return true
	}
	job := record.GetJob()
	// A roll-out's job is ordered by the roll-out's key, but it can deliver and quote another key's text.
	ofRollout := job.GetOwner().GetKind() == apiv1.JobOwnerKind_JOB_OWNER_KIND_ROLLOUT
	return p.MayReadOutputOf(job.GetOrderedBy()) && !ofRollout && !answersEarlierOrder(record)
}

// answersEarlierOrder reports whether a job's result is the agent's record of an earlier job with the
// same idempotency key. The gateway has dropped that job, so it cannot know who ordered it.
func answersEarlierOrder(record *recordv1.Job) bool {
	if !record.GetJob().GetResult().GetReplayed() {
		return false
	}
	var answer interface {
		proto.Message
		GetOutcome() *agentv1.Outcome
	} = new(agentv1.CommandResult)
	if record.GetAnswer().GetType() == agentv1.EventType_COMMAND_ERROR {
		answer = new(agentv1.CommandError)
	}
	if proto.Unmarshal(record.GetAnswer().GetMessage(), answer) != nil {
		return true
	}
	order := sha256.Sum256(record.GetOrder().GetOrder())
	return !bytes.Equal(answer.GetOutcome().GetOrderSha256(), order[:])
}

// shownTo returns a job's record as a principal may see it. Every description of a job is made from
// the record that shownTo returns. A withheld record has no order and no output chunks.
func shownTo(p access.Principal, record *recordv1.Job) *recordv1.Job {
	if mayReadOutput(p, record) {
		return record
	}
	job := proto.CloneOf(record.GetJob())
	job.Withheld = true
	job.Description = ""
	job.Step = access.Withhold(job.GetStep())
	if r := job.GetResult(); r != nil {
		job.Result = &apiv1.JobResult{
			ExitCode: r.GetExitCode(), Changed: r.GetChanged(), Replayed: r.GetReplayed(), Summary: access.Withheld,
			Truncated: r.GetTruncated(), SkippedBytes: r.GetSkippedBytes(),
		}
	}
	if e := job.GetError(); e != nil {
		job.Error = &agentv1.Error{Code: e.GetCode(), Retryable: e.GetRetryable(), Message: access.Withheld}
	}
	shown := &recordv1.Job{
		Job: job, Lane: record.GetLane(), Position: record.GetPosition(),
		Blocked: record.GetBlocked(), NotBefore: record.GetNotBefore(),
	}
	for _, entry := range record.GetTimeline() {
		shown.Timeline = append(shown.Timeline, &apiv1.TimelineEntry{
			Time: entry.GetTime(), Event: entry.GetEvent(), State: entry.GetState(),
			Detail: access.Withhold(entry.GetDetail()),
		})
	}
	return shown
}

// stateDetails are the details of a job's events, and of READ_REQUESTED, that say nothing of args or
// output. Hashes are not among them, because a guess can be tested against a hash.
var stateDetails = []string{
	"accepted", "agent_says", "all", "attempt", "bytes", "cmd_id", "code", "contradicted", "exit_code",
	"idempotency_key", "late_after", "metadata_omitted", "owner_id", "owner_kind", "previous", "protocol",
	"replayed", "reported_by", "resolved_by", "resumed", "review", "rollout_id", RolloutAuthor, "selector",
	"server_id", "server_name", "skipped_bytes", "start_id", "targets", "truncated", "type", "verdict",
}

// quotingEvents are of no one job, and their detail "error" holds an agent's words, which may quote any key's text.
var quotingEvents = []string{audit.ItemFailed, audit.RolloutStateChanged, audit.BatchStateChanged}

// WithholdEvents replaces the details of events that a principal may not see. It changes the events.
func (r *Reader) WithholdEvents(ctx context.Context, p access.Principal, events []*apiv1.Event) error {
	if !p.OwnOutputOnly {
		return nil
	}
	// ownJobs holds nil for a job that is withheld, or that is no longer stored.
	ownJobs := map[string]*apiv1.Job{}
	for _, e := range events {
		id := e.GetJobId()
		if id == "" {
			if e.GetType() == audit.ReadRequested && !p.MayReadOutputOf(e.GetActor()) {
				withholdDetails(e)
			}
			if slices.Contains(quotingEvents, e.GetType()) && e.GetDetails()["error"] != "" {
				e.Details["error"] = access.Withheld
			}
			continue
		}
		if _, read := ownJobs[id]; !read {
			job, err := r.ownJob(ctx, p, id)
			if err != nil {
				return err
			}
			ownJobs[id] = job
		}
		// An event from before the job is about an earlier job that had the same idempotency key.
		if job := ownJobs[id]; job == nil || e.GetTime().AsTime().Before(job.GetCreatedAt().AsTime()) {
			withholdDetails(e)
		}
	}
	return nil
}

// ownJob returns a job's creation time, in a Job, if the principal may see the job's output.
func (r *Reader) ownJob(ctx context.Context, p access.Principal, id string) (*apiv1.Job, error) {
	record, err := readJob(ctx, r.store, id)
	if fault.IsRetryable(err) || ctx.Err() != nil {
		return nil, err
	}
	if err != nil || !mayReadOutput(p, record) {
		return nil, nil //nolint:nilerr // a job that is dropped or damaged must not end a stream of events
	}
	return &apiv1.Job{CreatedAt: record.GetJob().GetCreatedAt()}, nil
}

func withholdDetails(e *apiv1.Event) {
	for name, value := range e.GetDetails() {
		// A withheld job shows its metadata too.
		if !slices.Contains(stateDetails, name) && !strings.HasPrefix(name, metadataDetail) {
			e.Details[name] = access.Withhold(value)
		}
	}
}
