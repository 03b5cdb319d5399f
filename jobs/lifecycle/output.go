package lifecycle

import (
	"encoding/hex"
	"strconv"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Log is a piece of output. An agent should keep to the output limit by itself. The gateway drops
// output past the limit, and stores a chunk that states the gap.
type Log struct{ *agentv1.CommandLog }

func (e Log) apply(s *step) {
	r := s.record
	if !s.next(e.GetSeq()) || r.GetOutputBytes() > wirelimit.OutputBytes {
		return
	}
	s.Output = &apiv1.OutputChunk{
		Seq: e.GetSeq(), Stream: e.GetStream(), Data: e.GetData(), SkippedBytes: e.GetSkippedBytes(),
	}
	r.OutputBytes += uint64(len(e.GetData()))
	r.OutputChunks++
	if r.GetOutputBytes() > wirelimit.OutputBytes || r.GetOutputChunks() > wirelimit.OutputChunks {
		r.OutputBytes = max(r.GetOutputBytes(), wirelimit.OutputBytes+1)
		s.Output.Data = nil
		s.Output.SkippedBytes += uint64(len(e.GetData()))
	}
}

// logOutput writes the one event that stands for all of a command's output.
func (s *step) logOutput(before apiv1.JobState, outcome *agentv1.Outcome) {
	if bytes := s.record.GetOutputBytes(); bytes > 0 {
		s.Log = append(s.Log, Entry{audit.CommandLog, before, map[string]string{
			"bytes": strconv.FormatUint(bytes, 10), audit.OutputHash: hex.EncodeToString(outcome.GetOutputSha256()),
		}})
	}
}

func (s *step) result(o *agentv1.Outcome) *apiv1.JobResult {
	r := &apiv1.JobResult{
		ExitCode: o.GetExitCode(), Summary: clip(o.GetSummary(), wirelimit.MessageBytes),
		Artifacts: o.GetArtifacts(), Changed: o.GetChanged(), Replayed: o.GetReplayed(),
	}
	text, data := o.GetDataJson(), new(structpb.Struct)
	if text != "" && shallow(text) && data.UnmarshalJSON([]byte(text)) == nil {
		r.Data = data
	}
	return r
}

// shallow reports whether JSON nests within the limit. Deeper data would make a
// record that protobuf refuses to read back.
func shallow(json string) bool {
	depth, quoted := 0, false
	for i := 0; i < len(json) && depth <= wirelimit.ArgsDepth; i++ {
		switch c := json[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		}
	}
	return depth <= wirelimit.ArgsDepth
}
