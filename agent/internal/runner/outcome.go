package runner

import (
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// conclude closes the execution to further calls from the command. It returns the job's final event, and the error
// in that event, if any.
func (x *execution) conclude(result command.Result, failure *fault.Error) (frames.Message, *agentv1.Error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.closed = true
	mask, now := x.task.mask, x.r.Now()
	outputSum, printed := x.log.Close(), x.log.Printed()
	if exit := x.exit; exit != nil {
		outputSum, printed = exit.OutputSHA256, exit.PrintedBytes
		if x.adopted {
			now = exit.At
		}
	}
	o := &agentv1.Outcome{
		ExitCode: int32(result.ExitCode), Changed: result.Changed,
		Summary:      mask.Text(result.Summary, wirelimit.MessageBytes),
		OutputSha256: outputSum, PrintedBytes: printed, OrderSha256: x.entry.OrderSHA256,
		StartedAt: timestamppb.New(x.entry.StartedAt), FinishedAt: timestamppb.New(now),
	}
	for _, a := range result.Artifacts {
		o.Artifacts = append(o.Artifacts, &agentv1.Artifact{
			Name: mask.Text(a.GetName(), wirelimit.NameBytes), Kind: mask.Text(a.GetKind(), wirelimit.NameBytes),
			Ref: mask.Text(a.GetRef(), wirelimit.MessageBytes), Sha256: mask.Text(a.GetSha256(), wirelimit.NameBytes),
		})
	}
	var loss *fault.Error
	if len(result.Data) > 0 {
		var ok bool
		o.DataJson, ok = mask.JSON(result.Data)
		if !ok {
			loss = fault.New(fault.ExecutionFailed, "the command's data is not a JSON object, and was left out")
		}
	}
	// frameBytes is reserved for the envelope, the job's ID and a note of what was lost.
	const frameBytes = 2048
	maxSize := wirelimit.OutcomeBytes - frameBytes - proto.Size(mask.Error(failure))
	if proto.Size(o) > maxSize {
		loss = fault.New(fault.LimitExceeded,
			"the command's data is larger than %d bytes, and was left out; ask for less", wirelimit.OutcomeBytes)
		o.DataJson = ""
		if proto.Size(o) > maxSize {
			o.Artifacts = nil
		}
	}
	// A read-only command exists for its data, so losing the data fails it. A change that was made stays a success.
	switch {
	case loss == nil:
	case failure == nil && x.task.command.Spec.ReadOnly:
		failure = loss
	default:
		o.Summary = mask.Text("("+loss.Message+") "+o.GetSummary(), wirelimit.MessageBytes)
	}
	e := mask.Error(failure)
	o.Spans = x.spans.finish(e.GetMessage(), now)
	if o.Spans != nil && proto.Size(o) > maxSize {
		o.Spans = nil
	}
	if e == nil {
		return &agentv1.CommandResult{Outcome: o}, nil
	}
	if o.ExitCode == 0 {
		o.ExitCode = -1 // a failure never reports exit code 0
	}
	return &agentv1.CommandError{Outcome: o, Error: e}, e
}
