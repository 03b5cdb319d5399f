package loongcollector

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/commandspec"
	wire "github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector/loongcollectorv2"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/engine"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

var customCommand = commandspec.Spec{
	Type: "CUSTOM_COMMAND", Description: "Hand a LoongCollector a command of its own, such as a one-time pipeline.",
	Schema: `{"type": "object", "additionalProperties": false, "required": ["detail"], "properties": {
		"type": {"type": "string", "maxLength": 256, "description": "The command's type. Only the spec dialect carries it."},
		"detail": {"type": "object", "description": "What the agent is given."}}}`,
}

// Dialect is the wire format of commands. Released agents and the specification disagree about it.
type Dialect string

// The dialects.
const (
	Released Dialect = "released"
	Spec     Dialect = "spec"
)

// ParseDialect reads a dialect's name.
func ParseDialect(name string) (Dialect, error) {
	if d := Dialect(strings.ToLower(strings.TrimSpace(name))); d == Released || d == Spec {
		return d, nil
	}
	return "", fault.Field("--loongcollector-dialect", "is %q, and must be %s or %s", name, Released, Spec)
}

func (d Dialect) readStatuses(encoded [][]byte) ([]*wire.Held, error) {
	var statuses []*wire.Held
	for _, data := range encoded {
		status, typed := new(wire.Held), new(wire.TypedCommandStatus)
		var err error
		if d == Spec {
			err = decode(data, typed)
			status = &wire.Held{Name: typed.GetName(), Status: typed.GetStatus(), Message: typed.GetMessage()}
		} else {
			err = decode(data, status)
		}
		if err != nil {
			return nil, err
		}
		statuses = append(statuses, status)
	}
	return statuses, nil
}

// command encodes a job. The command's name is the job's ID, so that a status can be matched with its job.
func (d Dialect) command(e engine.ExternalJob) ([]byte, error) {
	var args struct {
		Type   string          `json:"type"`
		Detail json.RawMessage `json:"detail"`
	}
	if err := json.Unmarshal([]byte(e.Args), &args); err != nil {
		return nil, err
	}
	if d == Spec {
		return proto.Marshal(&wire.TypedCommand{
			Type: cmp.Or(args.Type, "custom"), Name: e.ID, Detail: args.Detail, ExpiresAt: e.Deadline.Unix(),
		})
	}
	return proto.Marshal(&wire.Command{Name: e.ID, Detail: args.Detail, ExpiresAt: e.Deadline.Unix()})
}

// commands starts the agent's jobs, and returns those that it has not confirmed. A command is repeated only until it
// expires, and only to the process that was first sent it. No other process knows whether the command has run.
func (s *Server) commands(ctx context.Context, claim *fleet.Claim) ([][]byte, error) {
	instance := claim.Agent().GetInstanceId()
	running, err := s.config.Jobs.StartNext(ctx, claim)
	if err != nil || len(running) == 0 {
		return nil, err
	}
	var due []engine.ExternalJob
	err = updateLedger(ctx, claim, func(ledger *recordv1.LoongCollectorLedger) {
		due = slices.DeleteFunc(slices.Clone(running), func(e engine.ExternalJob) bool {
			return !e.Fresh && ledger.GetUnconfirmed()[e.ID] != instance || time.Now().After(e.Deadline)
		})
		ledger.Unconfirmed = map[string]string{}
		for _, e := range due {
			ledger.Unconfirmed[e.ID] = instance
		}
	})
	commands := make([][]byte, len(due))
	for i := 0; i < len(due) && err == nil; i++ {
		commands[i], err = s.config.Dialect.command(due[i])
	}
	return commands, err
}

// confirmCommands records which commands the agent has received, and ends the jobs of the finished ones.
func (s *Server) confirmCommands(ctx context.Context, claim *fleet.Claim, statuses []*wire.Held) error {
	if len(statuses) == 0 {
		return nil
	}
	err := updateLedger(ctx, claim, func(ledger *recordv1.LoongCollectorLedger) {
		for _, status := range statuses {
			delete(ledger.GetUnconfirmed(), string(status.GetName()))
		}
	})
	for i := 0; i < len(statuses) && err == nil; i++ {
		id := string(statuses[i].GetName())
		message := text(statuses[i].GetMessage())
		switch statuses[i].GetStatus() {
		case wire.Status_STATUS_APPLIED:
			outcome := &agentv1.Outcome{Summary: cmp.Or(message, "applied"), Changed: true}
			err = s.config.Jobs.FinishExternal(ctx, claim, id, outcome, nil)
		case wire.Status_STATUS_FAILED:
			failure := fault.New(fault.ExecutionFailed, "%s", cmp.Or(message, "the agent says that the command failed, and not why"))
			err = s.config.Jobs.FinishExternal(ctx, claim, id, &agentv1.Outcome{ExitCode: 1}, failure)
		}
	}
	return err
}
