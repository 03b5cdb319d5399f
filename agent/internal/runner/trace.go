package runner

import (
	"crypto/rand"
	"encoding/hex"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	traceIDBytes = 16
	spanIDBytes  = 8
)

// traceContext is a W3C traceparent. It is zero for one that is missing or malformed.
type traceContext struct {
	traceID, parentID, flags string
	sampled                  bool
}

func isHex(s string, size int) bool {
	return len(s) == 2*size && strings.Trim(s, "0123456789abcdef") == ""
}

func isID(s string, size int) bool { return isHex(s, size) && strings.Trim(s, "0") != "" }

func parseTraceparent(header string) traceContext {
	parts := strings.SplitN(header, "-", 5)
	if len(parts) < 4 || !isHex(parts[0], 1) || parts[0] == "ff" ||
		!isID(parts[1], traceIDBytes) || !isID(parts[2], spanIDBytes) || !isHex(parts[3], 1) {
		return traceContext{}
	}
	flags, _ := hex.DecodeString(parts[3])
	return traceContext{traceID: parts[1], parentID: parts[2], flags: parts[3], sampled: flags[0]&1 == 1}
}

func traceIDOf(req *agentv1.CommandRequest) string {
	if id := req.GetEnvelope().GetTraceId(); isID(id, traceIDBytes) {
		return id
	}
	return parseTraceparent(req.GetTraceparent()).traceID
}

// spans records a run and its steps, if the trace is sampled.
type spans struct {
	// traceparent is for child processes. It does not change after begin.
	traceparent string
	// list holds the run first, and then its steps.
	list []*agentv1.Span
}

func (s *spans) begin(trace traceContext, commandType, jobID string, now time.Time) {
	if trace.traceID == "" {
		return
	}
	parent := trace.parentID
	if trace.sampled {
		id, _ := hex.DecodeString(parent)
		run := s.add("execute "+commandType, id, now)
		run.Attributes = map[string]string{"yakgate.job.id": jobID, "yakgate.job.type": commandType}
		parent = hex.EncodeToString(run.GetSpanId())
	}
	s.traceparent = "00-" + trace.traceID + "-" + parent + "-" + trace.flags
}

func (s *spans) add(name string, parent []byte, now time.Time) *agentv1.Span {
	span := &agentv1.Span{
		SpanId: make([]byte, spanIDBytes), ParentSpanId: parent, Name: name, StartedAt: timestamppb.New(now),
	}
	_, _ = rand.Read(span.SpanId) // never fails
	s.list = append(s.list, span)
	return span
}

func (s *spans) step(name string, now time.Time) {
	if len(s.list) == 0 {
		return
	}
	if last := s.list[len(s.list)-1]; len(s.list) > 1 && last.EndedAt == nil {
		last.EndedAt = timestamppb.New(now)
	}
	if len(s.list) < wirelimit.RelayedSpans {
		s.add(name, s.list[0].GetSpanId(), now)
	}
}

// finish ends the run and the step that it was in.
func (s *spans) finish(failure string, now time.Time) []*agentv1.Span {
	for _, span := range s.list {
		if span.EndedAt == nil {
			span.EndedAt = timestamppb.New(now)
			span.Error = failure
		}
	}
	return s.list
}
