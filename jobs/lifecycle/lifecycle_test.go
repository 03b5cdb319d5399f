package lifecycle

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

var (
	rules = Rules{Grace: 30 * time.Second, OutputRetention: time.Hour, JobRetention: 24 * time.Hour}
	epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
)

// story is a job with a timeout of one minute, which expires after five.
type story struct {
	t      *testing.T
	record *recordv1.Job
	now    time.Time
}

func begin(t *testing.T, readOnly bool) *story {
	s := &story{t: t, now: epoch, record: &recordv1.Job{
		ReadOnly: readOnly, Job: &apiv1.Job{Id: "job", TimeoutSec: 60, ExpiresAt: timestamppb.New(epoch.Add(5 * time.Minute))},
	}}
	s.apply(Enqueue{})
	return s
}

func (s *story) state() apiv1.JobState { return s.record.GetJob().GetState() }

// apply also checks what holds for every event.
func (s *story) apply(e Event) Effects {
	before, was := proto.CloneOf(s.record), s.state()
	effects := rules.Apply(s.record, e, s.now)
	_, isResult := e.(Finish)
	_, isVerdict := e.(Resolve)
	isReview := isVerdict && jobs.NeedsReview(before.GetJob())
	switch {
	case !effects.Changed && !proto.Equal(before, s.record):
		s.t.Fatalf("%T changed the job and did not say so", e)
	case s.state() != was && len(effects.Log) == 0 && !s.record.GetReadOnly():
		s.t.Fatalf("%T took the job from %s to %s with no audit event", e, was, s.state())
	case s.state() != was && was != apiv1.JobState_JOB_STATE_UNSPECIFIED && jobs.Final(was) && !isResult && !isReview:
		s.t.Fatalf("%T took the job from %s to %s", e, was, s.state())
	case jobs.Open(s.state()) && rules.Due(s.record, s.now).Before(epoch):
		s.t.Fatalf("%T left the job %s with no timer", e, s.state())
	}
	return effects
}

func startID(name string) []byte { return fmt.Appendf(nil, "%16s", name) }

func accept(start string) Ack {
	return Ack{&agentv1.CommandAck{CmdId: "first", Accepted: true, Start: &agentv1.Start{Id: startID(start)}}}
}

func refuse(reason *fault.Error) Ack {
	return Ack{&agentv1.CommandAck{CmdId: "first", Error: reason.Proto()}}
}

func result0() Finish { return Finish{Seq: 1, Frame: &agentv1.Frame{Message: []byte("signed")}} }

func failure(code fault.Code) Finish {
	f := result0()
	f.Error = fault.New(code, "so the agent says").Proto()
	return f
}

// after is an event that comes some time later.
type after struct {
	time.Duration
	Event
}

func TestStories(t *testing.T) {
	dispatch, connected := Dispatch{CmdID: "first"}, Timer{Connected: true, CmdID: "again"}
	overdue, restore := after{2 * time.Minute, connected}, Restore{BackupAt: epoch, StartTimeout: time.Hour}
	resume := StartRequested{&agentv1.Start{Id: startID("b"), Replaces: startID("a"), Resume: true}}
	for name, c := range map[string]struct {
		readOnly bool
		events   []Event
		want     apiv1.JobState
		code     fault.Code
		grants   int
	}{
		"a job runs":                          {events: []Event{dispatch, accept("a"), result0()}, want: Succeeded, grants: 1},
		"a grant is repeated":                 {events: []Event{dispatch, accept("a"), accept("a")}, want: Running, grants: 2},
		"another start is refused":            {events: []Event{dispatch, accept("a"), accept("b")}, want: Unknown, code: fault.OutcomeUnknown, grants: 1},
		"a late result settles it":            {events: []Event{dispatch, accept("a"), accept("b"), result0()}, want: Succeeded, grants: 1},
		"a convergent command resumes":        {events: []Event{dispatch, accept("a"), resume}, want: Running, grants: 2},
		"but not once it is cancelled":        {events: []Event{dispatch, accept("a"), Cancel{}, resume}, want: Unknown, code: fault.OutcomeUnknown, grants: 1},
		"a cancel beats a start":              {events: []Event{dispatch, Cancel{}, accept("a")}, want: Cancelled, code: fault.Cancelled},
		"a result beats a cancel":             {events: []Event{dispatch, accept("a"), Cancel{}, result0()}, want: Succeeded, grants: 1},
		"expiry beats a start":                {events: []Event{dispatch, after{time.Hour, accept("a")}}, want: Expired, code: fault.Expired},
		"a waiting job expires":               {events: []Event{after{time.Hour, Timer{}}}, want: Expired, code: fault.Expired},
		"a running job does not":              {events: []Event{dispatch, accept("a"), after{time.Hour, Timer{}}}, want: Running, grants: 1},
		"a passing refusal requeues":          {events: []Event{dispatch, refuse(fault.Retry(fault.Unavailable, "full"))}, want: Queued, code: fault.Unavailable},
		"a final refusal rejects":             {events: []Event{dispatch, refuse(fault.New(fault.Unauthorized, "no"))}, want: Rejected, code: fault.Unauthorized},
		"unless a start is out":               {events: []Event{dispatch, accept("a"), refuse(fault.New(fault.Unauthorized, "no"))}, want: Unknown, code: fault.OutcomeUnknown, grants: 1},
		"an old attempt's refusal is ignored": {events: []Event{dispatch, overdue, refuse(fault.New(fault.Unauthorized, "no"))}, want: Dispatched},
		"a silent agent is asked three times": {events: []Event{dispatch, accept("a"), overdue, overdue, overdue}, want: Running, grants: 1},
		"and then the job is unknown":         {events: []Event{dispatch, accept("a"), overdue, overdue, overdue, overdue}, want: Unknown, code: fault.OutcomeUnknown, grants: 1},
		"a lost read-only job just fails": {
			readOnly: true, events: []Event{dispatch, Progress{&agentv1.CommandProgress{Seq: 1}}, after{time.Hour, Timer{Gone: true}}}, want: Failed, code: fault.Timeout,
		},
		"an operator's verdict stands":        {events: []Event{dispatch, accept("a"), accept("b"), Resolve{State: Failed, By: "x"}, result0()}, want: Failed, code: fault.ExecutionFailed, grants: 1},
		"only an unknown job is resolved":     {events: []Event{Resolve{State: Succeeded, By: "x"}}, want: Queued},
		"revoking cancels a waiting job":      {events: []Event{AgentGone{}}, want: Cancelled, code: fault.Cancelled},
		"and loses a running one":             {events: []Event{dispatch, accept("a"), AgentGone{}}, want: Unknown, code: fault.OutcomeUnknown, grants: 1},
		"a reinstalled host's job is held":    {events: []Event{AgentGone{Replaced: true}, dispatch}, want: Queued},
		"until it is released":                {events: []Event{AgentGone{Replaced: true}, Release{}, dispatch}, want: Dispatched},
		"a restored job is not sent":          {events: []Event{restore, dispatch}, want: Queued},
		"until the journal clears it":         {events: []Event{restore, Journal{CompleteSince: epoch}, dispatch}, want: Dispatched},
		"which a newer journal cannot":        {events: []Event{restore, Journal{CompleteSince: epoch.Add(1)}}, want: Unknown, code: fault.OutcomeUnknown},
		"a job that ran since gets no start":  {events: []Event{restore, Journal{Started: true}, accept("a")}, want: Unknown, code: fault.OutcomeUnknown},
		"a restored job never merely expires": {events: []Event{restore, after{2 * time.Hour, Timer{}}}, want: Unknown, code: fault.OutcomeUnknown},
		"a new agent is not asked about a restored read": {
			readOnly: true, events: []Event{restore, AgentGone{Replaced: true}, Release{}, dispatch}, want: Dispatched,
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, grants := begin(t, c.readOnly), 0
			for _, e := range c.events {
				if later, ok := e.(after); ok {
					s.now, e = s.now.Add(later.Duration), later.Event
				}
				if d := s.apply(e).Decision; d != nil && d.Refusal == nil {
					grants++
				}
			}
			if code := s.record.GetJob().GetError().GetCode(); s.state() != c.want || code != c.code || grants != c.grants {
				t.Errorf("the job is %s with %s after %d grants; want %s with %s after %d", s.state(), code, grants, c.want, c.code, c.grants)
			}
		})
	}
}

func TestOutputIsStoredOnceAndWithinItsLimit(t *testing.T) {
	s, stored, skipped := begin(t, true), 0, uint64(0)
	for seq := range uint64(40) {
		chunk := Log{&agentv1.CommandLog{Seq: seq + 1, Data: make([]byte, 64<<10)}}
		out := s.apply(chunk).Output
		stored, skipped = stored+len(out.GetData()), skipped+out.GetSkippedBytes()
		if s.apply(chunk).Output != nil {
			t.Fatalf("chunk %d was stored twice", seq+1)
		}
	}
	if stored != wirelimit.OutputBytes || skipped == 0 {
		t.Errorf("%d bytes were stored, and a gap of %d stated", stored, skipped)
	}
}

func FuzzAResultCanBeStoredAndReadBack(f *testing.F) {
	f.Add(`{"a":["]\"[",{}]}`, "done")
	f.Add(strings.Repeat(`{"a":`, 5000)+"1"+strings.Repeat("}", 5000), strings.Repeat("é", wirelimit.MessageBytes))
	f.Fuzz(func(t *testing.T, data, summary string) {
		if !utf8.ValidString(data) || !utf8.ValidString(summary) {
			t.Skip("protobuf carries only UTF-8")
		}
		r := new(step).result(&agentv1.Outcome{DataJson: data, Summary: summary})
		stored, err := proto.Marshal(r)
		if err == nil {
			err = proto.Unmarshal(stored, new(apiv1.JobResult))
		}
		if err != nil || len(r.GetSummary()) > wirelimit.MessageBytes || r.GetData() != nil && !json.Valid([]byte(data)) {
			t.Fatalf("%v: %.200v", err, r)
		}
	})
}
