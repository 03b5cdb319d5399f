package ui

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func inChunks(data []byte, size int) string {
	var o Output
	var pieces []Piece
	for chunk := range slices.Chunk(data, size) {
		pieces = append(pieces, o.Add(&apiv1.OutputChunk{Data: chunk})...)
	}
	var text strings.Builder
	for _, p := range append(pieces, o.Flush()...) {
		text.WriteString(p.Text)
	}
	return text.String()
}

func TestOutputLosesItsColoursAndHidesNothing(t *testing.T) {
	got := inChunks([]byte("\x1b[1;31mé\x1b[0m\r\n50%\r100%\b\x1b[2J\u202e\xff\xe2\x82"), 1)
	if want := "é\n50%\n100%␈␛[2J����"; got != want {
		t.Errorf("it reads %q", got)
	}
}

func TestTheTemplatesParse(t *testing.T) {
	if _, err := Parse(); err != nil {
		t.Error(err)
	}
}

func FuzzOutput(f *testing.F) {
	f.Add([]byte("\x1b[31m😀\r\n\x1b[K"), uint8(2))
	f.Fuzz(func(t *testing.T, data []byte, size uint8) {
		whole, cut := inChunks(data, len(data)+1), inChunks(data, int(size)+1)
		if whole != cut || !utf8.ValidString(cut) || strings.ContainsAny(cut, "\x1b\r\x00") {
			t.Errorf("whole it is %q, and in chunks %q", whole, cut)
		}
	})
}

func TestAMapOfTenThousandHasEachAgentOnceInFewElements(t *testing.T) {
	tallies := []*apiv1.FleetTally{
		{State: apiv1.AgentState_AGENT_STATE_OFFLINE, Count: 27, Agents: make([]*apiv1.AgentName, 3)},
		{State: apiv1.AgentState_AGENT_STATE_ONLINE, Count: 4},
		{State: apiv1.AgentState_AGENT_STATE_ONLINE, Connected: true, Count: 9969},
	}
	group := MapOf(&apiv1.FleetSummary{Tallies: tallies, Groups: []*apiv1.FleetGroup{{Tallies: tallies}}}).Groups[0]
	marks, drawn, at := group.Others, map[string]int{"offline": len(group.Named)}, 0
	for _, m := range marks {
		n := 1
		if m.Ten {
			if n = 10; at%10 != 0 {
				t.Fatalf("a row of ten begins at %d", at)
			}
		}
		drawn[m.State], at = drawn[m.State]+n, at+n
	}
	if drawn["offline"] != 27 || drawn[Stale] != 4 || drawn["online"] != 9969 || len(marks) > 1100 {
		t.Errorf("%d elements draw %v", len(marks), drawn)
	}
}
