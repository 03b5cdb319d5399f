package store

import (
	"context"
	"errors"
)

// ErrFull is wrapped by the error of a commit that was refused for lack of room.
var ErrFull = errors.New("the store is full")

// Share is how much of a store's reserve a commit may use.
//
// A full store refuses new work, but it keeps a bounded reserve for the commits that finish or stop
// work. The shares overlap: a commit is refused once the commits of all kinds together have used its
// share. So jobs' output cannot use up the room that a revocation needs.
type Share uint8

// The shares, in quarters of the reserve.
const (
	// NoShare is for new work, and is the default.
	NoShare Share = 0
	// ProgressShare is for work that was accepted earlier, such as the results of jobs.
	ProgressShare Share = 2
	// PresenceShare is for agents' connections and certificates, without which no cancel reaches a host.
	PresenceShare Share = 3
	// WholeReserve is for commits that revoke, cancel, make room, or keep a gateway running.
	WholeReserve Share = 4
)

// Of returns the share's part of a reserve, in bytes.
func (s Share) Of(reserve int64) int64 { return reserve / int64(WholeReserve) * int64(s) }

type shareKey struct{}

// WithShare returns a context whose commits have this share, in place of any other.
func WithShare(ctx context.Context, s Share) context.Context {
	if ShareOf(ctx) == s {
		return ctx
	}
	return context.WithValue(ctx, shareKey{}, s)
}

// WithReserve returns a context whose commits may use the whole reserve.
func WithReserve(ctx context.Context) context.Context { return WithShare(ctx, WholeReserve) }

// ShareOf returns the share of the commits that are made with ctx.
func ShareOf(ctx context.Context) Share {
	s, _ := ctx.Value(shareKey{}).(Share)
	return s
}

// MakesRoom reports whether the commit trims the log, or deletes more records than it adds records and
// events. No store refuses such a commit because its share is used up.
func (c Commit) MakesRoom() bool {
	deletes := 0
	for _, w := range c.Writes {
		if w.Delete {
			deletes++
		}
	}
	return c.TrimThrough > 0 || deletes > len(c.Writes)-deletes+len(c.Events)
}
