package console

import (
	"context"
	"errors"
	"io"
	"mime"
	"strings"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/console/look"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

type jobsView struct {
	frame
	Jobs  []*apiv1.Job
	Names map[string]string
	Next  string
}

func jobsPage(v *visit) (_ view, err error) {
	page := &jobsView{frame: v.liveFrame("jobs", "Jobs", steady)}
	req := &apiv1.ListJobsRequest{ServerId: v.text("agent"), Type: v.text("type"), PageSize: rowsPerPage, PageToken: v.text("page")}
	if req.States, err = enums[apiv1.JobState](v, "state", "JOB_STATE_", apiv1.JobState_value); err != nil {
		return nil, err
	}
	if len(req.GetStates()) > 0 || req.GetType() != "" {
		page.Pace = slow // these filters have no index
	}
	list, err := v.jobs.ListJobs(v.ctx, req)
	page.Jobs, page.Names, page.Next = list.GetJobs(), v.names(serversOf(list.GetJobs())), list.GetNextPageToken()
	return orRefused(page, err)
}

type jobView struct {
	frame
	*apiv1.ExplainJobResponse
	Agent    string
	Phases   []look.Phase
	TraceURL string
	// Settled is set once the job can no longer change.
	Settled       bool
	Output        []look.Piece
	OutputExpired bool
}

func jobPage(v *visit) (view, error) {
	why, err := v.jobs.ExplainJob(v.ctx, &apiv1.ExplainJobRequest{Id: v.r.PathValue("id")})
	if err != nil {
		return nil, err
	}
	job := why.GetJob()
	page := &jobView{
		frame: v.liveFrame("job", job.GetType(), quick), ExplainJobResponse: why, Settled: jobs.Final(job.GetState()),
		Agent: v.names([]string{job.GetServerId()})[job.GetServerId()], Phases: look.PhasesOf(why.GetTimeline(), job.GetFinishedAt() != nil),
	}
	if page.Settled {
		page.Pace = slow
	}
	if v.config.JaegerURL != "" && job.GetTraceId() != "" {
		page.TraceURL = strings.TrimRight(v.config.JaegerURL, "/") + "/trace/" + job.GetTraceId()
	}
	if v.memory != nil {
		return page, nil // follow sends the output
	}
	var text look.Output
	for req := (&apiv1.GetJobOutputRequest{Id: job.GetId(), PageSize: paging.PageSize}); ; {
		output, err := v.jobs.GetJobOutput(v.ctx, req)
		if err != nil {
			return nil, err
		}
		for _, chunk := range output.GetChunks() {
			page.Output = append(page.Output, text.Add(chunk)...)
		}
		if req.PageToken = output.GetNextPageToken(); req.GetPageToken() == "" {
			page.Output, page.OutputExpired = append(page.Output, text.Flush()...), output.GetExpired()
			return page, nil
		}
	}
}

// follow sends a job's output from its start, until the job is settled.
func (c *Console) follow(ctx context.Context, id string, out *eventWriter) error {
	var text look.Output
	var job *apiv1.Job
	rewound, req := false, &apiv1.WatchJobRequest{Id: id}
	show := func(pieces []look.Piece) {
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
			if update, err = stream.Recv(); update.GetJob() != nil {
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
		select { // it is unknown, and a late result may bring more
		case <-ctx.Done():
			return nil
		case <-time.After(steady):
		}
	}
}

func receipt(v *visit) (view, error) {
	if v.memory != nil {
		return nil, nil
	}
	reply, err := v.audit.GetReceipt(v.ctx, &apiv1.GetReceiptRequest{Id: v.r.PathValue("id")})
	if err != nil {
		return nil, err
	}
	v.w.Header().Set("Content-Type", "application/json")
	v.w.Header().Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": "receipt-" + v.r.PathValue("id") + ".json"}))
	_, _ = v.w.Write(reply.GetReceipt()) // a failure means that the user has gone
	return nil, nil
}

func actOnJob(v *visit) (_ view, err error) {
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
		_, err = v.jobs.ResolveJob(v.ctx, &apiv1.ResolveJobRequest{Id: id, State: states[0], Reason: v.text("reason")})
	default:
		return noSuchPage(v)
	}
	return v.goTo(err, "jobs", id)
}
