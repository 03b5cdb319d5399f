package console

import (
	"context"
	"errors"
	"io"
	"mime"
	"strings"

	"github.com/yakgate/yakgate/gateway/internal/console/ui"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type jobsView struct {
	basePage
	Jobs  []*apiv1.Job
	Names map[string]string
	Next  string
}

func jobsPage(v *request) (_ view, err error) {
	page := &jobsView{basePage: v.livePage("jobs", "Jobs", steady)}
	req := &apiv1.ListJobsRequest{
		ServerId: v.text("agent"), Type: strings.ToUpper(v.text("type")), PageSize: rowsPerPage, PageToken: v.text("page"),
	}
	req.OrderedBy = v.actor("by")
	req.NeedsAttention = v.text("state") == "attention"
	if !req.GetNeedsAttention() {
		req.States, err = enums[apiv1.JobState](v, "state", "JOB_STATE_", apiv1.JobState_value)
		if err != nil {
			return nil, err
		}
	}
	if v.text("state")+req.GetType()+req.GetOrderedBy() != "" {
		page.Refresh = slow // these filters have no index
	}
	list, err := v.jobs.ListJobs(v.ctx, req)
	page.Jobs = list.GetJobs()
	page.Names = v.names(serversOf(page.Jobs))
	page.Next = list.GetNextPageToken()
	return withFilterError(page, err)
}

type jobView struct {
	basePage
	*apiv1.ExplainJobResponse
	Agent    string
	Phases   []ui.Phase
	TraceURL string
	// Rollout is the roll-out that the job is part of, if it is still kept.
	Rollout *apiv1.Rollout
	// Settled is set once the job's state is final.
	Settled       bool
	Output        []ui.Piece
	OutputExpired bool
}

func jobPage(v *request) (view, error) {
	why, err := v.jobs.ExplainJob(v.ctx, &apiv1.ExplainJobRequest{Id: v.r.PathValue("id")})
	if err != nil {
		return nil, err
	}
	job := why.GetJob()
	page := &jobView{
		basePage: v.livePage("job", job.GetType(), quick), ExplainJobResponse: why, Settled: jobs.Final(job.GetState()),
		Agent:  v.names([]string{job.GetServerId()})[job.GetServerId()],
		Phases: ui.PhasesOf(why.GetTimeline(), job.GetFinishedAt() != nil),
	}
	if page.Settled {
		page.Refresh = slow
	}
	if id := job.GetOwner().GetRolloutId(); id != "" {
		page.Rollout, _ = v.kept().rollout.getByKey(id, func() (*apiv1.Rollout, error) { // The page does without it.
			return v.rollouts.GetRollout(v.ctx, &apiv1.GetRolloutRequest{Id: id})
		})
	}
	if v.config.JaegerURL != "" && job.GetTraceId() != "" {
		page.TraceURL = strings.TrimRight(v.config.JaegerURL, "/") + "/trace/" + job.GetTraceId()
	}
	if job.GetWithheld() {
		return page, nil
	}
	if v.cache != nil {
		return page, nil // In a stream, follow sends the output.
	}
	var text ui.Output
	for req := (&apiv1.GetJobOutputRequest{Id: job.GetId(), PageSize: paging.PageSize}); ; {
		output, err := v.jobs.GetJobOutput(v.ctx, req)
		if err != nil {
			return nil, err
		}
		for _, chunk := range output.GetChunks() {
			page.Output = append(page.Output, text.Add(chunk)...)
		}
		req.PageToken = output.GetNextPageToken()
		if req.GetPageToken() == "" {
			page.Output = append(page.Output, text.Flush()...)
			page.OutputExpired = output.GetExpired()
			return page, nil
		}
	}
}

// follow sends a job's output from its start, until the job's state is final.
func (c *Console) follow(ctx context.Context, id string, out *eventWriter) error {
	var text ui.Output
	var job *apiv1.Job
	rewound := false
	req := &apiv1.WatchJobRequest{Id: id}
	show := func(pieces []ui.Piece) {
		for _, piece := range pieces {
			if !rewound {
				rewound = true
				send(out, "rewind", "")
			}
			send(out, "output", piece)
		}
	}
	for {
		stream, err := c.jobs.WatchJob(ctx, req)
		for err == nil {
			var update *apiv1.WatchJobResponse
			update, err = stream.Recv()
			if update.GetJob() != nil {
				job = update.GetJob()
			} else if chunk := update.GetOutput(); chunk != nil {
				req = &apiv1.WatchJobRequest{Id: id, AfterSeq: chunk.GetSeq()}
				show(text.Add(chunk))
			}
		}
		if !errors.Is(err, io.EOF) {
			return err
		}
		if jobs.Final(job.GetState()) {
			show(text.Flush())
			return nil
		}
		// The job is unknown, and a late result may bring more output.
		if err := backoff.Sleep(ctx, steady); err != nil {
			return err
		}
	}
}

func receipt(v *request) (view, error) {
	if v.cache != nil {
		return nil, nil
	}
	reply, err := v.audit.GetReceipt(v.ctx, &apiv1.GetReceiptRequest{Id: v.r.PathValue("id")})
	if err != nil {
		return nil, err
	}
	v.w.Header().Set("Content-Type", "application/json")
	filename := "receipt-" + v.r.PathValue("id") + ".json"
	v.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": filename}))
	_, _ = v.w.Write(reply.GetReceipt()) // a failure means that the user has gone
	return nil, nil
}

func actOnJob(v *request) (_ view, err error) {
	id := v.r.PathValue("id")
	switch v.r.PathValue("action") {
	case "cancel":
		_, err = v.jobs.CancelJob(v.ctx, &apiv1.CancelJobRequest{Id: id, Reason: v.text("reason")})
	case "release":
		_, err = v.jobs.ReleaseJob(v.ctx, &apiv1.ReleaseJobRequest{Id: id})
	case "resolve":
		states, invalid := enums[apiv1.JobState](v, "state", "JOB_STATE_", apiv1.JobState_value)
		if invalid != nil || len(states) != 1 {
			return nil, fault.Field("state", "say what you found: that the job succeeded, failed or never ran")
		}
		_, err = v.jobs.ResolveJob(v.ctx, &apiv1.ResolveJobRequest{
			Id: id, State: states[0], Reason: v.text("reason"), Review: v.text("review") != "",
		})
	default:
		return noSuchPage(v)
	}
	return v.goTo(err, "jobs", id)
}
