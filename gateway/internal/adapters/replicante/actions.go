package replicante

import (
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/textcut"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The states of an action.
const (
	stateNew     = "NEW"
	stateRunning = "RUNNING"
	stateDone    = "DONE"
	stateFailed  = "FAILED"
)

// errNoAction is the one refusal that has no body.
var errNoAction = fault.New(fault.NotFound, "there is no such action")

func stateOf(s apiv1.JobState) string {
	switch {
	case s == apiv1.JobState_JOB_STATE_SUCCEEDED:
		return stateDone
	case s == apiv1.JobState_JOB_STATE_RUNNING:
		return stateRunning
	case jobs.Open(s):
		return stateNew
	}
	return stateFailed
}

// knownState is a job's state, or unknown while its agent contradicts an operator's verdict and nobody has reviewed that.
func knownState(job *apiv1.Job) apiv1.JobState {
	if jobs.NeedsReview(job) {
		return apiv1.JobState_JOB_STATE_UNKNOWN
	}
	return job.GetState()
}

type listed struct {
	ID    string `json:"id"`
	Kind  string `json:"kind"`
	State string `json:"state"`
}

// queue lists the actions that have not ended, in the order in which they run.
func (c *call) queue(ctx context.Context) (any, error) {
	all, err := c.list(ctx, jobs.Open, access.WaitingJobs)
	slices.Reverse(all)
	return all[:min(len(all), ReplicanteList)], err
}

// finished lists the newest first.
func (c *call) finished(ctx context.Context) (any, error) {
	return c.list(ctx, jobs.Ended, ReplicanteList)
}

// list returns actions, newest first. If the path names a datastore, it returns only that datastore's.
func (c *call) list(ctx context.Context, inState func(apiv1.JobState) bool, limit int) ([]listed, error) {
	req := &apiv1.ListJobsRequest{
		ServerId: c.agent.GetServerId(), PageSize: ReplicanteList,
		Metadata: map[string]string{serverKey: c.agent.GetServerId()},
	}
	if c.named != nil {
		req.Metadata[datastoreKey] = c.named.GetName()
	}
	for number := range apiv1.JobState_name {
		if state := apiv1.JobState(number); inState(state) {
			req.States = append(req.States, state)
		}
	}
	fetch := func(token string) ([]*apiv1.Job, string, error) {
		req.PageToken = token
		page, err := c.Jobs.List(ctx, c.by, req)
		return page.GetJobs(), page.GetNextPageToken(), err
	}
	all := []listed{}
	for job, err := range paging.All(fetch) {
		if err != nil {
			return nil, err
		}
		if id, ok := strings.CutPrefix(job.GetIdempotencyKey(), keyPrefix); ok && uuid.Validate(id) == nil {
			all = append(all, listed{id, job.GetMetadata()[kindKey], stateOf(knownState(job))})
		}
		if len(all) == limit {
			break
		}
	}
	return all, nil
}

type action struct {
	origin
	FinishedTS   *time.Time `json:"finished_ts"`
	ScheduledTS  time.Time  `json:"scheduled_ts"`
	State        string     `json:"state"`
	StatePayload *payload   `json:"state_payload"`
}

type transition struct {
	ActionID     string    `json:"action_id"`
	State        string    `json:"state"`
	StatePayload *payload  `json:"state_payload"`
	Timestamp    time.Time `json:"timestamp"`
}

// payload has the details of a job that an action's four states cannot express.
type payload struct {
	JobID    string `json:"job_id"`
	JobState string `json:"job_state"`
	TraceID  string `json:"trace_id"`
	Message  string `json:"message,omitempty"`

	// These fields are set only in the last payload of an action that has ended.
	Error     string          `json:"error,omitempty"`
	ErrorCode string          `json:"error_code,omitempty"`
	ExitCode  *int32          `json:"exit_code,omitempty"`
	Data      json.RawMessage `json:"data,omitempty"`
	Output    string          `json:"output,omitempty"`
	// Truncated says that the job itself lacks some of the output.
	Truncated bool `json:"truncated,omitempty"`
}

func (c *call) actionInfo(ctx context.Context) (any, error) {
	id, err := uuid.Parse(c.rest)
	if err != nil {
		return nil, errNoAction
	}
	record, err := c.Jobs.Record(ctx, c.by, jobs.ID(c.by.TenantID, c.agent.GetServerId(), keyPrefix+id.String()))
	if fault.Is(err, fault.NotFound) || err == nil && len(record.GetOrigin()) == 0 {
		return nil, errNoAction
	}
	if err != nil {
		return nil, err
	}
	job := record.GetJob()
	a := action{ScheduledTS: job.GetCreatedAt().AsTime(), State: stateOf(knownState(job))}
	if err := json.Unmarshal(record.GetOrigin(), &a.origin); err != nil {
		return nil, err
	}
	history := historyOf(a.ID, job, record.GetTimeline())
	latest := history[0]
	a.StatePayload = latest.StatePayload
	if jobs.Ended(job.GetState()) {
		a.FinishedTS = &latest.Timestamp
		if err := c.addOutcome(ctx, a.StatePayload, job, record.GetOutputChunks() > 0); err != nil {
			return nil, err
		}
	}
	return struct {
		Action  action       `json:"action"`
		History []transition `json:"history"`
	}{a, history}, nil
}

// historyOf turns a job's timeline into an action's history, newest first. The history has one NEW entry for everything
// before the start, and an entry for each step after it.
func historyOf(id string, job *apiv1.Job, timeline []*apiv1.TimelineEntry) []transition {
	history := []transition{{ActionID: id, State: stateNew, Timestamp: job.GetCreatedAt().AsTime()}}
	for _, entry := range timeline {
		if state := stateOf(entry.GetState()); state != stateNew || history[len(history)-1].State != stateNew {
			history = append(history, transition{id, state, &payload{
				JobID: job.GetId(), JobState: entry.GetState().String(), TraceID: job.GetTraceId(), Message: entry.GetDetail(),
			}, entry.GetTime().AsTime()})
		}
	}
	// A read-only job becomes running with its first output, which adds no entry to the timeline.
	if state := stateOf(job.GetState()); history[len(history)-1].State != state {
		at := job.GetStartedAt()
		if job.GetFinishedAt() != nil {
			at = job.GetFinishedAt()
		}
		p := &payload{JobID: job.GetId(), JobState: job.GetState().String(), TraceID: job.GetTraceId()}
		history = append(history, transition{id, state, p, at.AsTime()})
	}
	if jobs.NeedsReview(job) {
		const why = "the agent's result contradicts an operator's verdict; `yakgate job get` shows both"
		p := &payload{JobID: job.GetId(), JobState: knownState(job).String(), TraceID: job.GetTraceId(), Message: why, Error: why}
		history = append(history, transition{id, stateFailed, p, history[len(history)-1].Timestamp})
	}
	slices.Reverse(history)
	return history
}

func (c *call) addOutcome(ctx context.Context, p *payload, job *apiv1.Job, hasOutput bool) (err error) {
	if failure := job.GetError(); failure != nil {
		p.Error = remedy.ForCLI(fault.FromProto(failure)).Error()
		p.ErrorCode = failure.GetCode().String()
	}
	if job.GetResult() == nil {
		return nil
	}
	p.ExitCode = new(job.GetResult().GetExitCode())
	p.Truncated = job.GetResult().GetTruncated()
	if data := job.GetResult().GetData(); data != nil {
		p.Data, err = data.MarshalJSON()
		if err != nil {
			return err
		}
	}
	if hasOutput {
		job, err = c.Jobs.Get(ctx, c.by, job.GetId())
		p.Output = job.GetResult().GetOutput()
	}
	if len(p.Output) > ReplicanteOutputBytes {
		p.Output = "[… `yakgate job logs` shows the rest …]\n" + string(textcut.Last([]byte(p.Output), ReplicanteOutputBytes))
	}
	return err
}
