package chaos

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// The kinds of violation that the test of outcomes finds, beside a double start.
const (
	untrueJob     = "untrue jobs"
	untrueReceipt = "untrue receipts"
	wrongRetry    = "wrong retries"
)

// The situations that the default seed must reach.
const (
	seenContradiction  = "a contradicted verdict"
	seenAgreement      = "a confirmed verdict"
	seenReview         = "a review"
	seenStopped        = "a command that a cancel stopped"
	seenStubborn       = "a command that finished after SIGTERM"
	seenRetriedSuccess = "a retry after a retry had succeeded"
)

// truth is what the witness file says of one run.
type truth struct {
	started bool
	// outcome is unspecified while the command has not ended. It is cancelled if SIGTERM stopped the command.
	outcome  apiv1.JobState
	exitCode int32
}

func (o *outcomes) witnessed(r *run) truth {
	count := func(what string) int { return o.witness.Count(r.name + ":" + what) }
	switch {
	case count("exit0") > 0:
		return truth{true, succeeded, 0}
	case count("exit9") > 0:
		return truth{true, failed, 9}
	case count("stopped") > 0:
		return truth{true, cancelled, 143}
	}
	return truth{started: count("start") > 0}
}

// allows reports whether an agent may report a state and an exit code. A command that its timeout stopped has failed.
func (t truth) allows(state apiv1.JobState, exitCode int32) bool {
	return t.started && exitCode == t.exitCode && (state == t.outcome || t.outcome == cancelled && state == failed)
}

// checkRuns compares what the API and the receipts say of some runs with the witness file, and with what the operators did.
func (o *outcomes) checkRuns(runs []*run) {
	pin := expect.Must(signing.ParsePin(expect.Must(o.Client.Audit.GetAuditStatus(o.Context(), new(apiv1.GetAuditStatusRequest))).GetPin()))
	attention := map[string]apiv1.AttentionReason{}
	for job, err := range o.Client.ListJobs(o.Context(), &apiv1.ListJobsRequest{NeedsAttention: true}) {
		must(o.t, err)
		attention[job.GetId()] = job.GetAttentionReason()
	}
	for _, r := range runs {
		if n := o.witness.Count(r.name + ":start"); n > 1 {
			o.report(doubleStart, "%s started %d times", r.name, n)
		}
		job := o.job(r)
		if flaw := o.flawOfJob(r, job, attention[r.jobID]); flaw != "" {
			o.report(untrueJob, "%s: %s; the witness has %+v, and the job is %v", r.name, flaw, o.witnessed(r), job)
		}
		file := expect.Must(o.Client.Audit.GetReceipt(o.Context(), &apiv1.GetReceiptRequest{Id: r.jobID})).GetReceipt()
		report := expect.Must(receipt.Verify(bytes.NewReader(file), pin))
		if flaw := o.flawOfReceipt(r, job, report); flaw != "" {
			o.report(untrueReceipt, "%s: %s; the witness has %+v, and the report is %v", r.name, flaw, o.witnessed(r), report)
		}
	}
}

// reported returns the outcome that a job's agent has reported, if it has.
func reported(r *run, job *apiv1.Job) (state apiv1.JobState, answered bool) {
	if len(r.verdicts) > 0 {
		return job.GetReportedState(), job.GetResult() != nil
	}
	return job.GetState(), job.GetResult() != nil
}

func isContradicted(r *run, job *apiv1.Job) bool {
	state, answered := reported(r, job)
	return answered && len(r.verdicts) > 0 && state != r.verdicts[0].GetState()
}

func (o *outcomes) flawOfJob(r *run, job *apiv1.Job, attention apiv1.AttentionReason) string {
	truth, contradicted := o.witnessed(r), isContradicted(r, job)
	state, answered := reported(r, job)
	var by [2]string
	for i, v := range r.verdicts {
		by[i] = v.GetBy()
	}
	needsReview := contradicted && len(r.verdicts) == 1
	switch {
	case job.GetServerId() != r.server.ServerID:
		return "it names another server"
	case answered && !truth.allows(state, job.GetResult().GetExitCode()):
		return "its result is not the command's"
	case answered && truth.outcome == succeeded && !job.GetResult().GetChanged():
		return "it says that the command changed nothing"
	case !answered && len(r.verdicts) == 0 && truth.started && state != unknown:
		return "it has an outcome that nobody gave"
	case by != [2]string{job.GetResolvedBy(), job.GetReviewedBy()}:
		return "it names other operators"
	case len(r.verdicts) > 0 && job.GetState() != r.verdicts[len(r.verdicts)-1].GetState():
		return "its state is not the latest verdict"
	case job.GetContradicted() != contradicted:
		return fmt.Sprint("contradicted should be ", contradicted)
	case needsReview != (attention == apiv1.AttentionReason_ATTENTION_REASON_CONTRADICTED):
		return "its reason for attention is " + attention.String()
	case answered && client.Outcome(job) == nil && truth.outcome != succeeded:
		return "the client takes it for a success"
	}
	for situation, reached := range map[string]bool{
		seenContradiction: contradicted,
		seenAgreement:     answered && len(r.verdicts) > 0 && !contradicted,
		seenStopped:       answered && state == cancelled,
		seenStubborn:      answered && r.cancel && r.stubborn && r.mishap == unharmed,
	} {
		if reached {
			o.seen[situation]++
		}
	}
	return ""
}

func (o *outcomes) flawOfReceipt(r *run, job *apiv1.Job, report *apiv1.VerifyReport) string {
	proven, truth := report.GetJob(), o.witnessed(r)
	answer := proven.GetAnswer()
	_, answered := reported(r, job)
	endedBy := audit.ByGateway
	switch {
	case len(r.verdicts) > 0:
		endedBy = r.verdicts[len(r.verdicts)-1].GetBy()
	case answer != nil:
		endedBy = audit.ByAgent(o.AwaitAgent(r.server.Name, func(*apiv1.Agent) bool { return true }).GetAgentId())
	}
	sameVerdict := func(a, b *apiv1.ProvenVerdict) bool {
		return a.GetState() == b.GetState() && a.GetBy() == b.GetBy() && a.GetReason() == b.GetReason()
	}
	switch {
	case !report.GetOk():
		return "it does not verify"
	case proven.GetId() != r.jobID || proven.GetServerId() != r.server.ServerID || proven.GetState() != job.GetState():
		return "it is not of the job as it is"
	case truth.started && proven.GetEndedBy() != endedBy:
		return "the state was given by " + endedBy
	case !slices.EqualFunc(proven.GetVerdicts(), r.verdicts, sameVerdict):
		return fmt.Sprint("the verdicts were ", r.verdicts)
	case answered && !truth.allows(answer.GetState(), answer.GetExitCode()):
		return "its answer is not the command's"
	case !answered && answer != nil && answer.GetState() != unknown:
		return "it has an answer that the job lacks"
	case proven.GetContradicted() != isContradicted(r, job):
		return fmt.Sprint("contradicted should be ", isContradicted(r, job))
	}
	return ""
}

// checkRetry judges the targets of a retry, which is nil if it had none, by the chain's earlier runs.
func (o *outcomes) checkRetry(chain int, retry *apiv1.Batch, includeUnknown bool) {
	for _, s := range o.servers {
		chosen := slices.ContainsFunc(retry.GetTargets(), func(t *apiv1.BatchTarget) bool { return t.GetServerId() == s.ServerID })
		onlyFailed, tries := true, 0
		var last *run
		for _, r := range o.runs {
			if r.chain != chain || r.server != s {
				continue
			}
			last = r
			tries++
			job, truth := o.job(r), o.witnessed(r)
			// The gateway knows of a success if the agent reported it, or if an operator said so and nobody disagreed.
			known := job.GetResult() != nil && truth.outcome == succeeded || client.Outcome(job) == nil
			if known && chosen {
				o.report(wrongRetry, "%s had succeeded, and its server runs the command again", r.name)
			}
			if known && tries > 1 {
				o.seen[seenRetriedSuccess]++
			}
			onlyFailed = onlyFailed && job.GetResult() != nil && truth.outcome == failed && !job.GetContradicted()
		}
		switch {
		case last == nil:
		case onlyFailed && !chosen:
			o.report(wrongRetry, "%s had failed, and the retry leaves its server out", last.name)
		case chosen && !includeUnknown && o.job(last).GetState() == unknown:
			o.report(wrongRetry, "%s may have run, and its server runs the command again", last.name)
		}
	}
}
