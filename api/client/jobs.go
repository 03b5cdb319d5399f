package client

import (
	"context"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Enqueue stores a job, and returns once it is durable. A request with no
// idempotency key gets a random one, so a retry never makes a second job. To be
// safe across a crash of the caller too, derive the key from your own records.
//
// ERR_OUTCOME_UNKNOWN means that the job may have been stored. Enqueue it again
// with the key in the error's Details[KeyDetail].
func (c *Client) Enqueue(ctx context.Context, req *apiv1.EnqueueJobRequest) (*apiv1.Job, error) {
	if req.GetIdempotencyKey() == "" {
		req = copyWithKey(req)
	}
	if c.orderKey != nil && req.GetOrder() == nil {
		signed, err := c.Sign(ctx, c.orderKey, req)
		if err != nil {
			return nil, err
		}
		req = signed
	}
	return c.Jobs.EnqueueJob(ctx, req)
}

// copyWithKey copies a request, and gives the copy a random idempotency key if it has none.
func copyWithKey(req *apiv1.EnqueueJobRequest) *apiv1.EnqueueJobRequest {
	req = clone(req)
	if req.GetIdempotencyKey() == "" {
		req.IdempotencyKey = uuid.NewString()
	}
	return req
}

// Run enqueues a job and waits for it. A quick job takes only one call to the gateway. A job that fails is not an
// error here: see [Outcome]. If the job is known to be stored, Run returns it even with an error.
func (c *Client) Run(ctx context.Context, req *apiv1.EnqueueJobRequest) (*apiv1.Job, error) {
	wait := time.Second
	if deadline, ok := ctx.Deadline(); ok { // leave time to learn the job's ID before the deadline
		wait = min(wait, max(time.Until(deadline)/4, 0))
	}
	req = copyWithKey(req)
	req.Wait = durationpb.New(wait)
	job, err := c.Enqueue(ctx, req)
	if err != nil || Settled(job) {
		return job, err
	}
	return c.wait(ctx, job)
}

// Wait returns a job once it has ended or become unknown. If ctx ends first, the job continues, and Wait returns
// the job as it was last seen together with the error.
func (c *Client) Wait(ctx context.Context, id string) (*apiv1.Job, error) {
	job, err := c.Jobs.GetJob(ctx, &apiv1.GetJobRequest{Id: id})
	if err != nil || Settled(job) {
		return job, err
	}
	return c.wait(ctx, job)
}

func (c *Client) wait(ctx context.Context, job *apiv1.Job) (*apiv1.Job, error) {
	retry := retrier{budget: c.resumeFor}
	for {
		latest, err := c.Jobs.WaitJob(ctx, &apiv1.WaitJobRequest{Id: job.GetId()})
		switch {
		case err == nil && Settled(latest):
			return latest, nil
		case err == nil:
			job = latest
			retry = retrier{budget: c.resumeFor}
		case !retry.wait(ctx, fault.From(err)):
			return job, finalError(ctx, fault.From(err), "", false)
		}
	}
}

// Settled reports whether a job has ended or become unknown. A state that only a newer gateway knows counts as
// settled, so that no caller waits for ever.
func Settled(job *apiv1.Job) bool {
	state := job.GetState()
	isSet := state > 0
	return isSet && !jobs.Open(state)
}

// Outcome returns nil for a job that succeeded. For any other job it returns an error that says why not. The
// error's code is ERR_OUTCOME_UNKNOWN if the job is unknown or has not ended. The code is the same if the job's
// agent has contradicted an operator's verdict, and nobody has reviewed that yet: see [jobs.NeedsReview].
func Outcome(job *apiv1.Job) error {
	switch state := job.GetState(); {
	case jobs.NeedsReview(job):
		return fault.New(fault.OutcomeUnknown,
			"job %s is contradicted: %s resolved it as %s, and its agent then reported %s; look at the host, and resolve it as a review",
			job.GetId(), job.GetResolvedBy(), state, job.GetReportedState())
	case state == apiv1.JobState_JOB_STATE_SUCCEEDED:
		return nil
	case !Settled(job):
		return fault.New(fault.OutcomeUnknown, "job %s has not ended", job.GetId())
	case state == apiv1.JobState_JOB_STATE_UNKNOWN && job.GetError().GetCode() != fault.OutcomeUnknown:
		return fault.New(fault.OutcomeUnknown, "the command may have run, and nobody can say yet")
	case job.GetError() != nil:
		return fault.FromProto(job.GetError())
	}
	return fault.New(fault.ExecutionFailed, "job %s is %s", job.GetId(), job.GetState())
}
