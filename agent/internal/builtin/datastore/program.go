package datastore

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/supervisor"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/redact"
	"github.com/yakgate/yakgate/internal/base/textcut"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// program is the command line of the operator's adapter for another kind of datastore.
// docs/use/datastores.md describes its protocol.
type program []string

func (p program) with(words ...string) []string { return slices.Concat([]string(p), words) }

// limitedBuffer keeps the first limit+1 bytes that are written to it. The extra byte reveals an overflow.
type limitedBuffer struct {
	text  []byte
	limit int
}

func (h *limitedBuffer) Write(p []byte) (int, error) {
	h.text = append(h.text, p[:min(len(p), h.limit+1-len(h.text))]...)
	return len(p), nil
}

func (p program) query(ctx context.Context, subcommand string) (*agentv1.Datastore, error) {
	stdout, stderr := &limitedBuffer{limit: DatastoreReplyBytes}, &limitedBuffer{limit: service.ServiceOutputBytes}
	exitCode, err := process.Run(ctx, process.Program{Argv: p.with(subcommand), Dir: "/", Stdout: stdout, Stderr: stderr})
	switch what := fmt.Sprintf("`%s %s`", p[0], subcommand); {
	case err != nil:
		return nil, err
	case exitCode != 0:
		if len(stderr.text) > stderr.limit {
			stderr.text = textcut.WholeLines(stderr.text)
		}
		oneLine := strings.Join(strings.Fields(redact.Text(string(stderr.text))), " ")
		return nil, fault.New(fault.ExecutionFailed, "%s exited with code %d: %s", what, exitCode, oneLine)
	case len(stdout.text) > stdout.limit:
		return nil, fault.New(fault.LimitExceeded, "%s printed more than the limit of %d bytes", what, stdout.limit)
	default:
		answer := new(agentv1.Datastore)
		if err := protojson.Unmarshal(bytes.TrimPrefix(stdout.text, []byte("\uFEFF")), answer); err != nil {
			return nil, fault.New(fault.ExecutionFailed, "%s did not print the JSON that docs/use/datastores.md describes: %w", what, err)
		}
		return answer, nil
	}
}

func (p program) info(ctx context.Context) (*agentv1.Datastore, error) {
	answer, err := p.query(ctx, "info")
	if err == nil {
		answer.Role = roleOf(answer.GetRole())
	}
	return answer, err
}

func (p program) shards(ctx context.Context) ([]*agentv1.Shard, error) {
	answer, err := p.query(ctx, "shards")
	for _, shard := range answer.GetShards() {
		shard.Role = roleOf(shard.GetRole())
		unitless := func(o *agentv1.Offset) bool { return o != nil && o.GetUnit() == "" }
		missingID := shard.GetId() == "" && len(answer.GetShards()) > 1
		if missingID || shard.GetRole() == "" || unitless(shard.GetLag()) || unitless(shard.GetCommitOffset()) {
			return nil, fault.New(fault.ExecutionFailed, "`%s shards` must give each shard an id and a role, and each offset a unit", p[0])
		}
	}
	return answer.GetShards(), err
}

// roleOf reads the two common roles in any letter case.
func roleOf(word string) string {
	if lower := strings.ToLower(word); lower == primary || lower == secondary {
		return lower
	}
	return word
}

func (p program) act(ctx context.Context, job command.Job, action string, args json.RawMessage) (command.Result, error) {
	if len(args) == 0 {
		args = json.RawMessage("null")
	}
	return supervisor.Run(ctx, job, supervisor.Program{
		Name: action, Argv: p.with("action", action), Dir: "/", Stdin: string(args) + "\n",
		Env: []string{"YAKGATE_JOB_ID=" + job.ID(), "TRACEPARENT=" + job.Traceparent()},
	})
}
