package listen

import (
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// unreadStreams holds the gRPC streams whose handlers have returned, and whose replies the peer has not taken.
// gRPC has no way to end one such stream. So the connection is dropped if it has any, and the peer takes nothing
// of any call for wirelimit.StreamStall. A peer that is slow, that reads its other calls, or that waits for the
// answer to another call keeps the connection.
type unreadStreams struct {
	conn *Conn

	mu sync.Mutex // guards the fields below
	// releases has, for each stream, the function that gives back what its call holds.
	releases map[uint32]func()
	// progress is when the peer last took a part of a reply, or when releases stopped being empty.
	progress time.Time
	// timer runs checkStall. It is not stopped when releases becomes empty, which most calls would pay for.
	timer *time.Timer
}

func (u *unreadStreams) add(id uint32, release func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if len(u.releases) == 0 {
		u.progress = time.Now()
	}
	u.releases[id] = release
	if u.timer == nil {
		u.timer = time.AfterFunc(wirelimit.StreamStall, u.checkStall)
	}
}

// remove releases a stream that has closed, if it was added.
func (u *unreadStreams) remove(id uint32) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if release := u.releases[id]; release != nil {
		delete(u.releases, id)
		release()
	}
}

// removeAll releases the streams of a connection that has closed.
func (u *unreadStreams) removeAll() {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, release := range u.releases {
		release()
	}
	clear(u.releases)
	if u.timer != nil {
		u.timer.Stop()
	}
}

func (u *unreadStreams) noteProgress() {
	u.mu.Lock()
	defer u.mu.Unlock()
	if len(u.releases) > 0 {
		u.progress = time.Now()
	}
}

func (u *unreadStreams) checkStall() {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch left := wirelimit.StreamStall - time.Since(u.progress); {
	case len(u.releases) == 0:
		u.timer = nil
	case left > 0:
		u.timer.Reset(left)
	case u.conn.calls.Load() > 0:
		u.timer.Reset(wirelimit.StreamStall)
	default:
		u.conn.drop(dropStalled)
	}
}
