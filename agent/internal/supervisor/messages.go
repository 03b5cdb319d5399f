package supervisor

import (
	"context"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// format is the version of the messages in this file. After an upgrade, an agent follows the supervisors of the
// binary before it, and reads their results. So add fields freely, and keep reading every earlier format.
const format = 1

// Spec is all that a supervisor is given. Both ends are the same binary, so it has no format.
type Spec struct {
	JobID   string
	Program Program
	// Secrets are masked in the output.
	Secrets []string
	// Timeout is how long the program may run. After that it is stopped, for the reason TimeoutReason.
	Timeout       time.Duration
	TimeoutReason *agentv1.Error
	// StartFile, if set, must be deleted before the program runs. If that fails, the program never runs.
	StartFile string
	// Events are the job's unacknowledged events so far, and LastEvent is the number of its newest event.
	Events    []journal.Event
	LastEvent uint64
	// Spans are the job's unfinished spans, for an agent that adopts it.
	Spans []*agentv1.Span
}

// message is one line of JSON from a supervisor. It sends a hello, then each unacknowledged event, and last the exit.
type message struct {
	Hello *hello `json:"hello,omitempty"`
	Event *Event `json:"event,omitempty"`
	Exit  *Exit  `json:"exit,omitempty"`
}

type hello struct {
	Format int `json:"format"`
	// Scoped says that the supervisor has a systemd scope, so that it does not end with the agent's unit.
	Scoped bool `json:"scoped,omitempty"`
}

// Event is one of the job's numbered events.
type Event struct {
	journal.Event
	// LiveTail says that the event is part of the output's tail, and was made while the program ran.
	LiveTail bool `json:"live_tail,omitempty"`
}

// Exit is how a program ended.
type Exit struct {
	Name string    `json:"name"`
	Code int       `json:"code"`
	At   time.Time `json:"at"`
	// StopReason is why the program was told to stop, if it was.
	StopReason *agentv1.Error `json:"stop_reason,omitempty"`
	// Stopped says that this ended the program, with Signal, or kept it from starting.
	Stopped bool   `json:"stopped,omitempty"`
	Signal  string `json:"signal,omitempty"`
	// Failure is why the program could not be run.
	Failure *agentv1.Error `json:"failure,omitempty"`

	LastEvent    uint64          `json:"last_event"`
	OutputSHA256 []byte          `json:"output_sha256"`
	PrintedBytes uint64          `json:"printed_bytes"`
	Spans        []*agentv1.Span `json:"spans,omitempty"`
}

// Result returns what a command reports for this exit. The error of a stopped program wraps context.Canceled.
func (e *Exit) Result() (command.Result, error) {
	var err error
	switch {
	case e.Signal != "":
		err = process.Stopped(e.Signal)
	case e.Stopped:
		err = context.Canceled
	case e.Failure != nil:
		err = fault.FromProto(e.Failure)
	}
	return resultOf(e.Name, e.Code, err)
}

// control is one line of JSON from the agent. Each line states all that the agent wants, so a repeat does no harm.
type control struct {
	// Acknowledged is the number of the newest event that the gateway has stored.
	Acknowledged uint64 `json:"acknowledged,omitempty"`
	// LiveTail says that the gateway takes the tail of the output while the program runs.
	LiveTail bool `json:"live_tail,omitempty"`
	// Stop is why the program must stop, if it must.
	Stop *agentv1.Error `json:"stop,omitempty"`
}
