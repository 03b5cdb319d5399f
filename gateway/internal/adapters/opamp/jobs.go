package opamp

import (
	"context"
	"encoding/json"
	"slices"

	"github.com/open-telemetry/opamp-go/protobufs"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/engine"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// The jobs that OpAMP can carry. Each is sent once at most.
var (
	restartCommand = commandspec.Spec{
		Type: "AGENT_RESTART", Description: "Restart the agent. The job succeeds once it is seen to have started again.",
		Schema: `{"type": "object", "additionalProperties": false}`,
	}
	customCommand = commandspec.Spec{
		Type: "CUSTOM_MESSAGE", Description: "Send the agent a custom message. The job succeeds once that is sent.",
		Schema: `{"type": "object", "additionalProperties": false, "required": ["capability", "type"], "properties": {
			"capability": {"type": "string", "minLength": 1, "description": "One of the agent's custom capabilities."},
			"type": {"type": "string"},
			"data": {"type": "string", "writeOnly": true, "description": "The content, as text."},
			"data_base64": {"type": "string", "writeOnly": true, "description": "Or any bytes.",
				"pattern": "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$"}},
			"not": {"required": ["data", "data_base64"]}}`,
	}
)

// addNextJob starts the agent's next job and puts it in out, which must hold nothing else.
func (s *session) addNextJob(ctx context.Context, r *record, out *protobufs.ServerToAgent) (reply, error) {
	answer := reply{ServerToAgent: out}
	running, err := s.config.Jobs.StartNext(ctx, s.claim)
	i := slices.IndexFunc(running, func(e engine.ExternalJob) bool { return e.Fresh })
	if i < 0 {
		return answer, err
	}
	// From here on the job has started, so no failure may stop its message from being sent.
	job := running[i]
	answer.more = true
	if job.Type == restartCommand.Type {
		out.Command = &protobufs.ServerToAgentCommand{Type: protobufs.CommandType_CommandType_Restart}
		_, err := s.updateClaimed(ctx, func(_ *store.Txn, r *record) error {
			r.RestartJob = job.ID
			return nil
		})
		s.logUnrecorded(job.ID, err)
		return answer, nil
	}
	out.CustomMessage, err = r.customMessage(job.Args)
	if err != nil {
		return answer, s.config.Jobs.FinishExternal(ctx, s.claim, job.ID, nil, err)
	}
	answer.sent = func(ctx context.Context) {
		outcome := &agentv1.Outcome{Summary: "the message was sent; OpAMP has no acknowledgement for it"}
		s.logUnrecorded(job.ID, s.config.Jobs.FinishExternal(ctx, s.claim, job.ID, outcome, nil))
	}
	return answer, nil
}

func (s *session) logUnrecorded(jobID string, err error) {
	if err != nil {
		s.config.Logger.Warn("a job went to an OpAMP agent, but that could not be stored; it will become unknown",
			"job_id", jobID, "error", err)
	}
}

func (r *record) customMessage(argsJSON string) (*protobufs.CustomMessage, error) {
	var args struct {
		Capability, Type, Data string
		Bytes                  []byte `json:"data_base64"`
	}
	if err := json.Unmarshal([]byte(argsJSON), &args); err != nil {
		return nil, fault.Field("args", "%w", err)
	}
	if !slices.Contains(r.state.GetCustomCapabilities().GetCapabilities(), args.Capability) {
		return nil, remedy.CapabilityMissing.Of(fault.New(fault.CapabilityMissing,
			"the agent lacks the custom capability %.80q, so nothing was sent", args.Capability))
	}
	return &protobufs.CustomMessage{Capability: args.Capability, Type: args.Type, Data: append(args.Bytes, args.Data...)}, nil
}

// finishRestartJob ends the job that told the agent to restart, if the message shows a restart. A supervisor stays up
// while its collector restarts, so then only the start time in the health changes.
func (s *session) finishRestartJob(ctx context.Context, m *protobufs.AgentToServer) error {
	startedAt := m.GetHealth().GetStartTimeUnixNano()
	if startedAt == 0 && !isStart(m) {
		return nil
	}
	r, err := s.updateClaimed(ctx, func(*store.Txn, *record) error { return nil })
	if err != nil || r.GetRestartJob() == "" || startedAt != 0 && startedAt == r.GetStartedAt() {
		return err
	}
	outcome := &agentv1.Outcome{Summary: "the agent has started again", Changed: true}
	if err := s.config.Jobs.FinishExternal(ctx, s.claim, r.GetRestartJob(), outcome, nil); err != nil {
		return err
	}
	_, err = s.updateClaimed(ctx, func(_ *store.Txn, current *record) error {
		if current.GetRestartJob() == r.GetRestartJob() {
			current.RestartJob = ""
		}
		return nil
	})
	return err
}
