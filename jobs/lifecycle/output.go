package lifecycle

import (
	"encoding/hex"
	"strconv"

	"google.golang.org/protobuf/types/known/structpb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// TailSeq is where the numbers of the chunks in a job's tail begin. The number of such a chunk is TailSeq plus the
// position of its end in the tail. So two numbers give the exact size of the gap between them, even after the
// chunks that were there have been dropped.
const TailSeq = 1_000_000_000_000

// largestGap keeps sums of an agent's numbers from overflowing, and exact in JSON.
const largestGap = 1 << 52

// Log is a piece of output. An agent keeps to the output limit by itself, or marks the pieces that may make way for
// later ones as its tail. The caller drops the oldest of those while OverOutputLimit holds. Any other output past
// the limit is refused, and stated as a gap.
type Log struct{ *agentv1.CommandLog }

func (e Log) apply(s *step) {
	if !s.next(e.GetSeq()) {
		return
	}
	r, size := s.record, uint64(len(e.GetData()))
	r.OutputCounted = true
	s.skipOutput(e.GetSkippedBytes())
	inTail := e.GetTail() || r.GetTailPosition() > 0 || e.GetSeq() >= TailSeq
	if hasRoom(r, size, inTail) {
		s.storeChunk(e.GetStream(), e.GetData(), inTail)
		return
	}
	s.skipOutput(size)
	if !r.GetOutputRefused() {
		r.OutputRefused = true
		s.storeChunk(e.GetStream(), nil, inTail)
	}
}

// hasRoom reports whether a job may store one more chunk. A tail may pass the limit within a commit. It reaches
// twice the limit only if the agent ignores its window, or if damage keeps the oldest chunk from being dropped.
func hasRoom(r *recordv1.Job, size uint64, inTail bool) bool {
	if inTail {
		return r.GetOutputBytes()+size <= 2*wirelimit.OutputBytes && r.GetOutputChunks() < 2*wirelimit.OutputChunks
	}
	return !r.GetOutputRefused() &&
		r.GetOutputBytes()+size <= wirelimit.OutputBytes && r.GetOutputChunks() < wirelimit.OutputChunks
}

// skipOutput counts bytes that are left out. The next chunk states them.
func (s *step) skipOutput(size uint64) {
	size = min(size, largestGap-min(s.record.GetOutputSkipped(), largestGap))
	s.record.OutputSkipped += size
	s.record.OutputUnstated += size
}

// storeChunk has the data of the job's latest event stored.
func (s *step) storeChunk(stream agentv1.OutputStream, data []byte, inTail bool) {
	r, size := s.record, uint64(len(data))
	if size+r.GetOutputUnstated() == 0 {
		return
	}
	s.Output = &apiv1.OutputChunk{Seq: r.GetLastEvent(), Stream: stream, Data: data, SkippedBytes: r.GetOutputUnstated()}
	if inTail {
		r.TailPosition += r.GetOutputUnstated() + size
		s.Output.Seq = TailSeq + r.GetTailPosition()
	}
	r.OutputUnstated = 0
	r.OutputBytes += size
	r.OutputChunks++
}

// OverOutputLimit reports whether the oldest chunk of a job's tail must be dropped.
func OverOutputLimit(r *recordv1.Job) bool {
	return r.GetTailPosition() > 0 &&
		(r.GetOutputBytes() > wirelimit.OutputBytes || r.GetOutputChunks() > wirelimit.OutputChunks)
}

// DropChunk counts a stored chunk as left out.
func DropChunk(r *recordv1.Job, chunk *apiv1.OutputChunk) {
	size := uint64(len(chunk.GetData()))
	r.OutputBytes -= size
	r.OutputChunks--
	r.OutputSkipped += size
}

// GapsUncounted reports whether v0.1.0 stored so much of a job's output that it may have a gap. The caller must
// then add up the gaps that the chunks state, and call SetSkipped.
func GapsUncounted(r *recordv1.Job) bool {
	return !r.GetOutputCounted() && r.GetOutputBytes() > wirelimit.OutputBytes/2 && !r.GetOutputExpired()
}

// SetSkipped records how many bytes of a job's output are left out, also in its result if it has one.
func SetSkipped(r *recordv1.Job, skipped uint64) {
	r.OutputCounted = true
	r.OutputSkipped = skipped
	if result := r.GetJob().GetResult(); result != nil {
		result.Truncated = skipped > 0
		result.SkippedBytes = skipped
	}
}

// skippedBytes is how much of a finished command's output the job lacks. That is more than its gaps if output
// never reached this job, as when the agent replays a result.
func (s *step) skippedBytes(o *agentv1.Outcome) uint64 {
	printed := min(o.GetPrintedBytes(), largestGap)
	return max(s.record.GetOutputSkipped(), printed-min(printed, s.record.GetOutputBytes()))
}

// noteTruncation adds to an event's details that output was left out, if any was.
func (s *step) noteTruncation(details map[string]string, o *agentv1.Outcome) {
	if skipped := s.skippedBytes(o); skipped > 0 {
		details["truncated"] = "true"
		details["skipped_bytes"] = strconv.FormatUint(skipped, 10)
	}
}

// logOutput states a gap at the end of a command's output, and writes the one event that stands for all the output.
func (s *step) logOutput(before apiv1.JobState, outcome *agentv1.Outcome) {
	r := s.record
	s.skipOutput(s.skippedBytes(outcome) - r.GetOutputSkipped())
	s.storeChunk(agentv1.OutputStream_OUTPUT_STREAM_STDOUT, nil, r.GetTailPosition() > 0 || r.GetLastEvent() >= TailSeq)
	if bytes := r.GetOutputBytes(); bytes > 0 {
		details := map[string]string{
			"bytes": strconv.FormatUint(bytes, 10), audit.OutputHash: hex.EncodeToString(outcome.GetOutputSha256()),
		}
		s.noteTruncation(details, outcome)
		s.Log = append(s.Log, Entry{audit.CommandLog, before, details})
	}
}

func (s *step) result(o *agentv1.Outcome) *apiv1.JobResult {
	skipped := s.skippedBytes(o)
	r := &apiv1.JobResult{
		ExitCode: o.GetExitCode(), Summary: clip(o.GetSummary(), wirelimit.MessageBytes),
		Artifacts: o.GetArtifacts(), Changed: o.GetChanged(), Replayed: o.GetReplayed(),
		Truncated: skipped > 0, SkippedBytes: skipped,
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
