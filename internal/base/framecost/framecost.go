// Package framecost describes what one kind of message may cost a gateway. Each protocol has a table
// with a Cost for each of its kinds, and reads its limits from that table.
package framecost

import (
	"time"

	"golang.org/x/time/rate"
)

// Payer says whose allowance pays for what a message makes the gateway store or send.
type Payer string

// The payers.
const (
	// Connection pays only with its own rate, because nothing is stored for the message.
	Connection Payer = "connection"
	// Agent pays from its budget of events.
	Agent Payer = "agent"
	// Job pays within the limits of one job, for which its caller was charged at the enqueue.
	Job Payer = "job"
	// Caller is an API key, which pays as it does for a call of the API.
	Caller Payer = "caller"
)

// Cost is one row of a table.
type Cost struct {
	// Bytes is the largest message.
	Bytes int
	// Time is how long one message may take. Each table says what it measures.
	Time time.Duration
	// PerSecond is how many messages may come in a second, and also how many may come at once.
	PerSecond int
	Payer     Payer
}

// NewLimiter returns a limiter with the row's rate.
func (c Cost) NewLimiter() *rate.Limiter {
	return rate.NewLimiter(rate.Limit(c.PerSecond), c.PerSecond)
}

// Pacer keeps each kind of message on one connection to its rate. It is not safe for concurrent use.
type Pacer[Kind comparable] map[Kind]*rate.Limiter

// Wait counts a message, and waits until its kind is within the rate or stop is closed.
func (p Pacer[Kind]) Wait(kind Kind, cost Cost, stop <-chan struct{}) {
	if p[kind] == nil {
		p[kind] = cost.NewLimiter()
	}
	if delay := p[kind].Reserve().Delay(); delay > 0 {
		select {
		case <-time.After(delay):
		case <-stop:
		}
	}
}
