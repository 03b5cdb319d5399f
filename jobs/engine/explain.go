package engine

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Explain says in a sentence why a job is where it is, and what to do.
func (r *Reader) Explain(ctx context.Context, p access.Principal, id string) (*apiv1.ExplainJobResponse, error) {
	record, err := r.find(ctx, p, id)
	if err != nil {
		return nil, err
	}
	followers := record.GetFollowers()
	record = shownTo(p, record)
	server := serverOf(record)
	agent, err := r.fleet.RecordEvenExpected(ctx, server.TenantID, server.ID)
	if err != nil {
		return nil, err
	}
	lanes, err := readLanes(ctx, r.store, server)
	if err != nil {
		return nil, err
	}
	job, err := describe(record)
	if err != nil {
		return nil, err
	}
	var predecessor *recordv1.Job
	if job.GetAfter() != "" {
		predecessor, _ = r.find(ctx, p, job.GetAfter()) // Without it, the explanation only says less.
	}
	text := explain(record, predecessor.GetJob().GetState(), agent.GetAgent(), lanes, time.Now()) +
		predecessorNotice(job, predecessor.GetJob())
	if refutedSuccess(job) && len(followers) > 0 {
		visible, err := r.visibleStates(ctx, p, followers)
		if err != nil {
			return nil, err
		}
		text += followersNotice(visible)
	}
	return &apiv1.ExplainJobResponse{Job: job, Timeline: record.GetTimeline(), Explanation: text}, nil
}

// logged reports whether a job's timeline has an event of a type.
func logged(record *recordv1.Job, eventType string) bool {
	return slices.ContainsFunc(record.GetTimeline(), func(e *apiv1.TimelineEntry) bool { return e.GetEvent() == eventType })
}

func explain(record *recordv1.Job, predecessor apiv1.JobState, a *apiv1.Agent, lanes *laneSet, now time.Time) string {
	job, name, problem := record.GetJob(), a.GetName(), record.GetJob().GetError().GetMessage()
	if job.GetResolvedBy() != "" {
		return explainVerdict(record, name, now)
	}
	unreachable := whyUnreachable(a, now)
	expiry := "; the job expires in " + lifecycle.Roughly(job.GetExpiresAt().AsTime().Sub(now))
	switch job.GetState() {
	case lifecycle.Queued:
		return whyQueued(record, predecessor, a, lanes, now) + expiry
	case lifecycle.Dispatched:
		return cmp.Or(unreachable, "it was sent to "+name+", which has not answered yet") + expiry
	case lifecycle.Accepted:
		accepted := name + " has accepted it, and an earlier command in its lane is still running there"
		return cmp.Or(unreachable, accepted) + expiry
	case lifecycle.Running:
		text := fmt.Sprintf("it has been running on %s for %s, of at most %s", name,
			lifecycle.Roughly(now.Sub(job.GetStartedAt().AsTime())), lifecycle.Roughly(seconds(job.GetTimeoutSec())))
		if job.GetStep() != "" {
			text += fmt.Sprintf(", now in step %q", job.GetStep())
		}
		if job.GetCancelRequested() {
			text += "; the agent is being asked to stop it"
		}
		if unreachable != "" {
			text += "; " + unreachable + ", and reports the result when it is back"
		}
		return text
	case lifecycle.Succeeded:
		if job.GetResult().GetReplayed() {
			return "it had succeeded on " + name + " before, " +
				"so the agent answered from its journal and did not run it again"
		}
		took := job.GetFinishedAt().AsTime().Sub(job.GetStartedAt().AsTime())
		return "it succeeded on " + name + " in " + lifecycle.Roughly(took)
	case lifecycle.Failed:
		if logged(record, audit.JobTimedOut) {
			return "the gateway stopped waiting for " + name + ": " + problem + "; enqueue it again under a new key"
		}
		return "it failed on " + name + ": " + problem + "; read its output, or enqueue it again under a new key"
	case lifecycle.Rejected:
		if logged(record, audit.JobCancelled) {
			return "the gateway could not send it to " + name + ", and it never started: " + problem
		}
		return name + " refused it, and it never started: " + problem
	case lifecycle.Unknown:
		problem += dropNotice(job, now)
	}
	return "it is " + lifecycle.Word(job.GetState()) + ": " + problem
}

func whyQueued(record *recordv1.Job, predecessor apiv1.JobState, a *apiv1.Agent, lanes *laneSet, now time.Time) string {
	job, name, lane := record.GetJob(), a.GetName(), lanes.find(record.GetLane())
	switch unreachable := whyUnreachable(a, now); {
	case job.GetHoldReason() != "":
		return "it is held because " + job.GetHoldReason() + ": release or cancel the job"
	case unreachable != "":
		return unreachable
	case lanes.GetInDoubt() > 0:
		return "the gateway was restored from a backup, and is asking " + name + " which jobs it has run already"
	case record.GetBlocked() && jobs.Ended(predecessor):
		return fmt.Sprintf("it comes after job %s, which has ended (%s), and it learns of that within a minute",
			job.GetAfter(), lifecycle.Word(predecessor))
	case record.GetBlocked():
		return "it waits for job " + job.GetAfter() + " to succeed"
	case record.GetNotBefore() != nil:
		return fmt.Sprintf("%s deferred it (%s), and it is sent again in %s",
			name, job.GetError().GetMessage(), lifecycle.Roughly(record.GetNotBefore().AsTime().Sub(now)))
	case len(lane.GetActive()) > 0 && freeSlots(lane) <= 0:
		return fmt.Sprintf("it is queued on %s, where job %s is running and %d wait in its lane",
			name, lane.GetActive()[0].GetJobId(), lane.GetWaiting())
	case lane.GetHead() != record.GetPosition():
		return "it waits behind an earlier job in its lane on " + name
	}
	return "it is about to be sent to " + name
}

// whyUnreachable returns "" for an agent that can be reached.
func whyUnreachable(a *apiv1.Agent, now time.Time) string {
	if fleet.IsExpected(a) {
		return a.GetName() + " has not enrolled yet (install its agent with the token for that ID)"
	}
	switch a.GetState() {
	case apiv1.AgentState_AGENT_STATE_QUARANTINED:
		return a.GetName() + " is quarantined (" + a.GetStateReason() + "): stop the copy and release the agent"
	case apiv1.AgentState_AGENT_STATE_OFFLINE:
		return a.GetName() + " has been offline for " + lifecycle.Roughly(now.Sub(a.GetStateSince().AsTime())) +
			" (`yak-agent doctor` on the host finds out why)"
	}
	if !a.GetConnected() {
		return a.GetName() + " has just lost its connection"
	}
	return ""
}
