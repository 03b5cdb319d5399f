package output

import (
	"time"

	"golang.org/x/time/rate"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// sendBytes is how much of a tail one send may begin to emit. It is more than TailRate allows in one TailInterval,
// so that a tail catches up after a burst.
const sendBytes = wirelimit.UnackedBytes

// NewTailRate returns the limiter that all the logs of one agent share.
func NewTailRate() *rate.Limiter { return rate.NewLimiter(wirelimit.TailRate, 2*sendBytes) }

// tailSender is the state of emitting a tail while its command runs. The Log's mutex guards it.
type tailSender struct {
	rate   *rate.Limiter
	wanted func() bool
	// timer is nil unless a send is due.
	timer *time.Timer
	// begun says that an event of the tail has been emitted before Close.
	begun bool
	// last is the time of the last send, and next is the earliest time of the next.
	last, next time.Time
}

// SendTail has the tail emitted while the command runs, within a rate and whenever wanted reports true. Call it
// before the first write. wanted is called with the log's mutex held.
func (l *Log) SendTail(limiter *rate.Limiter, wanted func() bool) {
	l.sender = tailSender{rate: limiter, wanted: wanted}
}

func (l *Log) scheduleTail() {
	s := &l.sender
	if s.wanted == nil || s.timer != nil || l.tail.size == 0 {
		return
	}
	if s.last.IsZero() {
		s.last = time.Now()
	}
	s.timer = time.AfterFunc(max(TailInterval, time.Until(s.next)), func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		s.timer = nil
		if !l.closed {
			l.sendTail()
			l.scheduleTail()
		}
	})
}

// sendTail emits the oldest part of the tail, and sets the time of the next send.
func (l *Log) sendTail() {
	l.flush()
	s, now := &l.sender, time.Now()
	budget, pause := sendBytes, time.Duration(0)
	if flood := float64(l.skipped) > wirelimit.TailRate*now.Sub(s.last).Seconds(); flood {
		budget, pause = 1, FloodInterval
	}
	cost := 0
	for more := true; more && cost < budget && s.wanted(); {
		more = len(l.tail.list) > 1
		if !more {
			l.tail.holdBackPartialLine()
		}
		s.begun = true
		m := l.nextOfTail()
		l.kept.addToTail(m.GetData())
		cost += max(len(m.GetData()), wirelimit.TailEventBytes)
		l.emit(m)
	}
	l.tail.switches = min(sendSwitches, tailChunks-len(l.tail.list))
	if cost == 0 {
		return
	}
	s.last = now
	s.next = now.Add(max(pause, s.rate.ReserveN(now, cost).DelayFrom(now)))
}
