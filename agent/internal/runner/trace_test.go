package runner

import (
	"strings"
	"testing"
	"time"
)

func FuzzATraceparentIsPassedOnWellFormedOrNotAtAll(f *testing.F) {
	good := "00-" + strings.Repeat("a", 32) + "-" + strings.Repeat("b", 16) + "-01"
	for _, seed := range []string{good, good + "-more", strings.ToUpper(good), strings.ReplaceAll(good, "a", "0"), "---", "ff" + good[2:]} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, header string) {
		var s spans
		trace := parseTraceparent(header)
		s.begin(trace, "PING", "job", time.Now())
		passed := parseTraceparent(s.traceparent)
		if passed.traceID != trace.traceID || (s.traceparent != "") != (len(s.traceparent) == len(good)) || trace.sampled != (len(s.list) == 1) {
			t.Fatalf("%q became %q", header, s.traceparent)
		}
	})
}
