package chaos

import (
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func at(second int) time.Time { return time.Unix(int64(second), 0) }

// soundHistory has one job that is enqueued at second 100, and succeeds at 103.
func soundHistory() *history {
	h := &history{heartbeat: time.Second, starts: map[string]int{"key": 1}, submissions: []*submission{{
		key: "key", serverID: "server", answers: []answer{{at(100), "job", queued, true}, {at(104), "job", succeeded, false}},
	}}}
	h.logJob(100, audit.JobEnqueued, queued)
	h.logJob(101, audit.JobDispatched, dispatched)
	h.logJob(102, audit.JobStarted, running)
	h.logJob(103, audit.CommandResult, succeeded)
	return h
}

func (h *history) logJob(second int, eventType string, state apiv1.JobState) {
	h.events = append(h.events, &apiv1.Event{
		Time: timestamppb.New(at(second)), Type: eventType, JobState: state, JobId: "job", ServerId: "server", Actor: audit.ByAgent("agent"),
	})
}

func TestCheckerNamesEachBrokenPromise(t *testing.T) {
	type edit = func(*history)
	endAs := func(state apiv1.JobState) edit {
		return func(h *history) { h.events[3].JobState, h.submissions[0].answers[1].state = state, state }
	}
	fault := func(server string, crash bool, second int) edit {
		return func(h *history) {
			h.faults = append(h.faults, injected{serverIDs: []string{server}, crash: crash, began: at(second), ended: at(second + 1)})
		}
	}
	markOffline := func(second int) edit {
		return func(h *history) {
			h.events = append(h.events, &apiv1.Event{Time: timestamppb.New(at(second)), Type: audit.AgentStateChanged, AgentState: offline, ServerId: "server"})
		}
	}
	readGoesBack := func(durable bool) edit {
		return func(h *history) {
			s := h.submissions[0]
			s.answers = slices.Insert(s.answers, 1, answer{at(102), "job", running, durable}, answer{at(103), "job", queued, false})
		}
	}
	promote := func(second int) edit { return func(h *history) { h.promotions = []time.Time{at(second)} } }
	for name, c := range map[string]struct {
		edits []edit
		want  string
	}{
		"nothing is wrong":           {nil, ""},
		"not in the log":             {[]edit{func(h *history) { h.events = nil }}, lostJob},
		"never ends":                 {[]edit{func(h *history) { h.events = h.events[:3] }}, lostJob},
		"not found after the answer": {[]edit{func(h *history) { h.submissions[0].failure = errors.New("no such job") }}, lostJob},
		"succeeds without running":   {[]edit{func(h *history) { clear(h.starts) }}, lostJob},
		"starts twice":               {[]edit{func(h *history) { h.starts["key"]++ }}, doubleStart},
		"fails":                      {[]edit{endAs(apiv1.JobState_JOB_STATE_FAILED)}, wrongOutcome},
		"one key has two jobs":       {[]edit{func(h *history) { h.submissions[0].answers[1].jobID = "other" }}, wrongOutcome},
		"the log goes back": {[]edit{func(h *history) {
			h.logJob(105, audit.JobStarted, running)
			h.logJob(106, audit.CommandResult, succeeded)
		}}, wentBackwards},
		"a read goes back":                 {[]edit{readGoesBack(false), promote(10)}, wentBackwards},
		"a read goes back in a failover":   {[]edit{readGoesBack(false), promote(102)}, ""},
		"a durable answer goes back":       {[]edit{readGoesBack(true), promote(102)}, wentBackwards},
		"unknown after a crash":            {[]edit{endAs(unknown), fault("server", true, 102)}, ""},
		"unknown after a pause":            {[]edit{endAs(unknown), fault("server", false, 102)}, unexplainedUnknown},
		"unknown after an earlier crash":   {[]edit{endAs(unknown), fault("server", true, 90)}, unexplainedUnknown},
		"unknown after another's crash":    {[]edit{endAs(unknown), fault("other", true, 102)}, unexplainedUnknown},
		"offline after a fault of its own": {[]edit{markOffline(110), fault("server", false, 104)}, ""},
		"offline after a gateway's fault":  {[]edit{markOffline(110), fault("", false, 104)}, falseOffline},
		"offline just after it was heard":  {[]edit{markOffline(104), fault("server", false, 103)}, falseOffline},
		"the export has a finding":         {[]edit{func(h *history) { h.flaws = []*apiv1.Finding{{}} }}, flawedLog},
		"a register has a foreign version": {[]edit{func(h *history) { h.swaps = []swap{{from: 7, to: 7, acknowledged: true}} }}, notLinearizable},
	} {
		h := soundHistory()
		for _, edit := range c.edits {
			edit(h)
		}
		found := h.check().violations
		if kinds := slices.Collect(maps.Keys(found)); len(kinds) > 1 || append(kinds, "")[0] != c.want {
			t.Errorf("%s: the checker found %v, and should find %q", name, found, c.want)
		}
	}
}
