package bee

import (
	"context"
	"errors"
	"io"
	"runtime/debug"
	"sync"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/rows"
	"github.com/yakgate/yakgate/internal/base/sqltext"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// This does not compile if a result may have more columns than a reply can hold.
const _ uint = wire.MaxColumns - rows.SQLColumns

// serve runs statements until the caller has sent its last and all have ended, or
// until the connection must end.
func (c *connection) serve(ctx context.Context) {
	var running sync.WaitGroup
	var order sequencer
	open := make(chan struct{}, BeeStatements)
	for {
		open <- struct{}{}
		statement, err := c.next(ctx)
		if err != nil {
			// A caller that has only shut its own half still gets its answers.
			callersFault := !errors.Is(err, io.EOF) && ctx.Err() == nil
			if callersFault {
				c.end(err)
			}
			running.Wait()
			if callersFault {
				last := wire.Reply{ID: statement.ID, Kind: wire.Failed, Failure: failure(err)}
				_ = c.write(last.Packet(c.dialect)) // it closes either way
			}
			return
		}
		// Answers that the caller could not tell apart must not interleave.
		key := statement.ID
		if c.dialect == wire.Spec {
			key = 0
		}
		ready, done := order.add(key)
		received := time.Now()
		if c.jdbc {
			c.unanswered.push(statement.ID)
		}
		running.Go(func() {
			defer func() { <-open }()
			defer done()
			<-ready
			if c.jdbc {
				c.answerDriver(ctx, statement, received)
				return
			}
			err := c.execute(ctx, statement, c.write)
			_ = c.write(c.lastReply(ctx, statement.ID, err)) // a failure ends ctx
		})
	}
}

// lastReply ends the answer to a statement. If the connection is ending, its cause replaces the statement's error.
func (c *connection) lastReply(ctx context.Context, id uint32, err error) wire.Packet {
	if err == nil {
		return wire.Reply{ID: id, Kind: wire.End}.Packet(c.dialect)
	}
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return wire.Reply{ID: id, Kind: wire.Failed, Failure: failure(err)}.Packet(c.dialect)
}

// next reads a statement. With an error it returns as much of it as can be had, so
// that the error reaches the caller who waits for that ID.
func (c *connection) next(ctx context.Context) (wire.Statement, error) {
	packet, err := c.request(ctx, wire.CmdStatement)
	if packet.Command != wire.CmdStatement {
		if err == nil {
			err = fault.New(fault.WrongState, "after connecting, send statements (02) and pings (04), not %02x", packet.Command)
		}
		return wire.Statement{}, err
	}
	if fault.Is(err, fault.LimitExceeded) && ctx.Err() == nil {
		packet.Data, _ = c.in.Peek(min(c.in.Buffered(), wire.IDBytes))
	}
	statement, malformed := wire.ParseStatement(packet.Data)
	if err == nil {
		err = malformed
	}
	return statement, err
}

// execute passes a statement's columns and rows to send. An answer that lacks rows is an
// error, since the protocol has no other way to say so.
func (c *connection) execute(ctx context.Context, s wire.Statement, send func(...wire.Packet) error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			c.config.Logger.Error("a Bee statement panicked", "cause", cause, "stack", string(debug.Stack()))
			err = fault.New(fault.Internal, "the gateway failed; its log has the cause")
		}
	}()
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if s.Timeout < 0 {
		return fault.Field("timeout", "must not be negative")
	}
	p, err := c.caller(ctx)
	if err != nil {
		return err
	}
	// A malformed environment fails only the statements that need it.
	env, err := parseEnvironment(c.environments)
	if err != nil && sqltext.Calls(s.SQL, "shell") {
		return err
	}
	timeout := min(s.Timeout, int64(wirelimit.FanOutTimeout/time.Second))
	req := &apiv1.QueryRequest{Sql: s.SQL, ServerId: c.serverID, TimeoutSec: int32(timeout)}
	return c.config.Queries.QueryAsBee(ctx, p, req, env, func(part *apiv1.QueryResponse) error {
		// The first column is the agent's name, which Bee's callers do not expect.
		switch part := part.GetPart().(type) {
		case *apiv1.QueryResponse_Columns:
			return send(wire.Reply{ID: s.ID, Kind: wire.Columns, Columns: part.Columns.GetColumns()[1:]}.Packet(c.dialect))
		case *apiv1.QueryResponse_Rows:
			var packets []wire.Packet
			for _, row := range part.Rows.GetRows() {
				packets = append(packets, wire.Reply{ID: s.ID, Kind: wire.Row, Values: row.GetValues()[1:]}.Packet(c.dialect))
			}
			return send(packets...)
		case *apiv1.QueryResponse_Host:
			if part.Host.GetError() != nil {
				return fault.FromProto(part.Host.GetError())
			}
			if reason := part.Host.GetCutOff(); reason != "" {
				return fault.New(fault.LimitExceeded, "cut off after %d rows: %s", part.Host.GetRows(), reason)
			}
		}
		return nil
	})
}

// sequencer runs the statements that share a key one after another.
type sequencer struct {
	mu   sync.Mutex               // guards last
	last map[uint32]chan struct{} // closed when the latest statement with that key has ended
}

// add queues a statement. ready is closed when the statement may run, and done must be called when it has ended.
func (s *sequencer) add(key uint32) (ready <-chan struct{}, done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == nil {
		s.last = map[uint32]chan struct{}{}
	}
	previous := s.last[key]
	if previous == nil {
		previous = make(chan struct{})
		close(previous)
	}
	mine := make(chan struct{})
	s.last[key] = mine
	return previous, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		close(mine)
		if s.last[key] == mine {
			delete(s.last, key)
		}
	}
}
