package lifecycle

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// world is one job between these rules and an agent that follows docs/protocol.md,
// over a network that drops, repeats and reorders.
type world struct {
	*story
	rng *rand.Rand
	// One side may lose its memory in a run. The promise does not cover both at once.
	agentForgets, gatewayForgets bool
	convergent                   bool

	toAgent   []func()
	toGateway []Event
	backups   []*recordv1.Job
	ids       int

	// The agent's memory, and its journal.
	asking     *agentv1.Start
	handedBack []byte
	running    bool
	firstStart []byte
	finished   bool

	// What really happened.
	starts, ends int
	trace        []any
}

func (w *world) send(e Event) { w.toGateway = append(w.toGateway, e) }

func (w *world) gateway(e Event) {
	w.trace = append(w.trace, e)
	if d := w.apply(e).Decision; d != nil {
		w.toAgent = append(w.toAgent, func() { w.decided(d) })
	}
}

func (w *world) newID() string { w.ids++; return fmt.Sprintf("%016d", w.ids) }

func (w *world) requested(cmdID string, refusal *fault.Error) {
	ack := &agentv1.CommandAck{CmdId: cmdID, Accepted: true}
	switch {
	case w.running:
		ack.Started = true
	case w.finished:
		ack.Started = true
		w.send(result0())
	case w.asking != nil:
		ack.Start = w.asking
	case w.firstStart != nil && w.convergent:
		w.asking = &agentv1.Start{Id: []byte(w.newID()), Replaces: w.firstStart, Resume: true}
		ack.Start = w.asking
	case w.firstStart != nil:
		ack.Started = true
		w.send(failure(fault.OutcomeUnknown))
	case refusal != nil:
		ack.Accepted, ack.Error = false, refusal.Proto()
	default:
		w.asking = &agentv1.Start{Id: []byte(w.newID()), Replaces: w.handedBack}
		ack.Start = w.asking
	}
	w.send(Ack{ack})
}

func (w *world) decided(d *Decision) {
	start := w.asking
	if start == nil || !bytes.Equal(d.StartID, start.GetId()) {
		return
	}
	switch w.asking = nil; {
	case start.GetResume() && d.Refusal == nil:
		w.running = true
	case start.GetResume():
		w.send(failure(fault.OutcomeUnknown))
	case d.Refusal == nil && w.rng.IntN(5) > 0:
		w.starts++
		w.running, w.firstStart, w.handedBack = true, start.GetId(), nil
	default: // refused, or the journal could not be written
		w.handedBack = start.GetId()
		w.send(Ack{&agentv1.CommandAck{Start: start, Error: fault.Retry(fault.Unavailable, "not now").Proto()}})
	}
}

func (w *world) finish() {
	if w.running {
		w.ends++
		w.running, w.finished = false, true
		w.send(result0())
	}
}

// offer dispatches the job if it is ready, and sends its attempt again if it is active.
func (w *world) offer(refusal *fault.Error) {
	w.gateway(Dispatch{CmdID: w.newID()})
	if cmdID := w.record.GetCmdId(); jobs.Active(w.state()) {
		w.toAgent = append(w.toAgent, func() { w.requested(cmdID, refusal) })
	}
}

// deliver takes any one message, and may lose it or leave a copy.
func deliver[M any](rng *rand.Rand, queue *[]M, to func(M)) {
	if len(*queue) == 0 {
		return
	}
	i, fate := rng.IntN(len(*queue)), rng.IntN(5)
	m := (*queue)[i]
	if fate != 0 {
		*queue = slices.Delete(*queue, i, i+1)
	}
	if fate != 1 {
		to(m)
	}
}

func (w *world) step() {
	switch n := w.rng.IntN(100); {
	case n < 28:
		deliver(w.rng, &w.toAgent, func(handle func()) { handle() })
	case n < 56:
		deliver(w.rng, &w.toGateway, w.gateway)
	case n < 70:
		w.offer(nil)
	case n < 72:
		w.offer(fault.Retry(fault.Unavailable, "the disk is full"))
	case n < 73:
		w.offer(fault.New(fault.Unauthorized, "not allowed"))
	case n < 77:
		w.finish()
	case n < 84:
		w.now = w.now.Add(time.Duration(w.rng.IntN(45)) * time.Second)
		link := w.rng.IntN(4)
		w.gateway(Timer{Connected: link < 2, Gone: link == 2, CmdID: w.newID()})
	case n < 85:
		w.gateway(Cancel{By: "a test"})
	case n < 90:
		w.trace = append(w.trace, "the agent crashes")
		w.asking, w.handedBack, w.running = nil, nil, false
		if w.agentForgets && n < 88 {
			w.trace = append(w.trace, "and loses its journal")
			w.firstStart, w.finished = nil, false
		}
	case n < 96:
		w.backups = append(w.backups, proto.CloneOf(w.record))
	case w.gatewayForgets && len(w.backups) > 0:
		w.trace = append(w.trace, "the store goes back")
		w.record = proto.CloneOf(w.backups[w.rng.IntN(len(w.backups))])
	}
}

// heal lets every message through, until the job has had time to end.
func (w *world) heal() {
	for round := 0; round < 3 || round < 40 && (jobs.Open(w.state()) || w.running); round++ {
		w.offer(nil)
		for len(w.toAgent)+len(w.toGateway) > 0 {
			toAgent, toGateway := w.toAgent, w.toGateway
			w.toAgent, w.toGateway = nil, nil
			for _, handle := range toAgent {
				handle()
			}
			for _, e := range toGateway {
				w.gateway(e)
			}
		}
		if w.finish(); w.finished {
			w.send(result0()) // it is sent until it is acknowledged
		}
		w.now = w.now.Add(10 * time.Second)
		w.gateway(Timer{Connected: true, CmdID: w.newID()})
	}
}

// untruth says what the gateway believes that did not happen, if anything.
func (w *world) untruth() string {
	neverStarted := slices.Contains([]apiv1.JobState{Rejected, Expired, Cancelled}, w.state())
	switch {
	case w.starts > 1:
		return "the job started twice"
	case w.state() == Succeeded && w.ends == 0:
		return "the job succeeded without running to its end"
	case neverStarted && w.starts > 0 && !w.gatewayForgets:
		return "the job started, and the gateway says that it never did"
	}
	return ""
}

func TestNoOrderOfMessagesStartsAJobTwice(t *testing.T) {
	endings := map[apiv1.JobState]int{}
	for seed := range uint64(900) {
		w := &world{
			story: begin(t, false), rng: rand.New(rand.NewPCG(seed, 0)),
			agentForgets: seed%3 == 1, gatewayForgets: seed%3 == 2, convergent: seed%2 == 1,
		}
		check := func(problem string) {
			if problem != "" {
				for _, e := range w.trace {
					t.Logf("%T %v", e, e)
				}
				t.Fatalf("seed %d: %s (it is %s)", seed, problem, w.state())
			}
		}
		for range w.rng.IntN(200) {
			w.step()
			check(w.untruth())
		}
		w.heal()
		check(w.untruth())
		if jobs.Open(w.state()) || w.finished && w.state() != Succeeded {
			check("the job did not reach its true end once the network had healed")
		}
		endings[w.state()]++
	}
	for _, state := range []apiv1.JobState{Succeeded, Rejected, Cancelled, Expired, Unknown} {
		if endings[state] == 0 {
			t.Errorf("no run ended as %s, so that path went untested", state)
		}
	}
}
