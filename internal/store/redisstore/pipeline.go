package redisstore

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
)

// callBackoff separates the tries of a request, after the first two.
var callBackoff = backoff.Policy{First: retryPause, Max: 4 * retryPause}

// call is one try of a request, on its way through a node's pipeline.
type call struct {
	// commands go out together. The last one's reply is the result.
	commands []*redis.Cmd
	// claimed is set by the pipeline before it sends the call, or by the caller when it gives up.
	// Whoever sets it first wins, so a caller knows whether the call may have run.
	claimed atomic.Bool
	done    chan outcome // nil if nobody waits
}

type outcome struct {
	err error
	// sent means that the call may have run, if err is not a refusal by Redis.
	sent bool
	// unconfirmed is why a commit that ran is not known to be as durable as asked.
	unconfirmed error
}

func (c *call) finish(o outcome) {
	if c.done != nil {
		c.done <- o
	}
}

// sender sends a queue's calls over one connection. The calls that queue up during one round trip share the next.
type sender struct {
	n           *node
	queue       chan *call
	idleTimeout time.Duration
	level       Durability
	// breaks counts the connections of the queue's senders that have broken. When it rises, every sender
	// reconnects. The other connections have probably broken too, and a call could use up its tries on them.
	breaks *atomic.Int64

	conn       *conn
	server     info
	seenBreaks int64
	batch      []*call
}

// runSender runs a copy of s until the node ends. gather fills the batch, and returns false when the node has ended.
func runSender(s sender, gather func(*sender) bool) {
	defer s.disconnect()
	for gather(&s) {
		s.send()
	}
}

// gather waits for a call, and takes it with the others that have queued up.
func (s *sender) gather() bool {
	select {
	case <-s.n.ctx.Done():
		return false
	case first := <-s.queue:
		s.batch = fillBatch(append(s.batch, first), s.queue)
		return true
	}
}

func (s *sender) connected() bool {
	return s.conn != nil && !s.conn.dropped() && s.seenBreaks == s.breaks.Load()
}

func (s *sender) connect() (err error) {
	s.disconnect()
	s.seenBreaks = s.breaks.Load()
	s.conn, s.server, err = s.n.connect()
	return err
}

func (s *sender) disconnect() {
	s.conn.close()
	s.conn = nil
}

// send makes one round trip with the batch, and empties it.
func (s *sender) send() {
	var err error
	if !s.connected() {
		err = s.connect()
		s.batch = fillBatch(s.batch, s.queue) // If that has failed, these calls need not wait for it again.
	}
	// Drop the calls whose callers have given up.
	batch := slices.DeleteFunc(s.batch, func(c *call) bool { return c.claimed.Swap(true) })
	outcomes := slices.Repeat([]outcome{{err: err}}, len(batch))
	if err == nil && len(batch) > 0 && !s.n.exchange(s.conn, batch, outcomes, s.n.barrier(s.level, s.server), s.idleTimeout) {
		s.breaks.Add(1)
		s.disconnect()
	}
	for i, call := range batch {
		call.finish(outcomes[i])
	}
	clear(batch)
	s.batch = batch[:0]
}

// fillBatch adds the queued calls to the batch.
func fillBatch(batch []*call, queue chan *call) []*call {
	for more := true; more && len(batch) < RedisPipeline; {
		select {
		case c := <-queue:
			batch = append(batch, c)
		default:
			more = false
		}
	}
	return batch
}

// exchange makes one round trip, and fills in each call's outcome. It reports whether the connection is still good.
func (n *node) exchange(c *conn, batch []*call, outcomes []outcome, b barrier, idleTimeout time.Duration) (good bool) {
	pipe := c.Pipeline()
	for _, call := range batch {
		for _, command := range call.commands {
			_ = pipe.Process(n.ctx, command)
		}
	}
	wait := b.queue(n.ctx, pipe)
	c.socket.idleTimeout = idleTimeout + b.timeout()
	_, _ = pipe.Exec(n.ctx) // each command has its own error

	good = true
	unconfirmed := b.check(n.addr, wait)
	for i, call := range batch {
		o := outcome{sent: true, unconfirmed: unconfirmed}
		for _, command := range call.commands {
			o.err = cmp.Or(o.err, command.Err())
		}
		if o.err == nil && wait != nil && wait.Err() != nil && errorCode(wait.Err()) != "NOPERM" {
			// The commit ran, and then the connection broke or the server was demoted.
			o.err = errors.New(wait.Err().Error())
		}
		if code := errorCode(o.err); o.err != nil && (code == "" || code == "READONLY") {
			good = false
		}
		if errorCode(o.err) == "READONLY" && !c.dropped() {
			n.noteDemotion()
		}
		outcomes[i] = o
	}
	return good
}

// try sends a call to the node once, and waits until it is answered or the node is found unreachable.
// It needs no timeout of its own, because each round trip ahead of it has one.
func (n *node) try(ctx context.Context, why purpose, c *call) outcome {
	queue := [...]chan *call{n.reads, n.commits, n.snapshots}[why]
	h := n.health.Load()
	retired := n.ctx.Done()
	for {
		select {
		case queue <- c:
			queue = nil
		case o := <-c.done:
			return o
		case <-ctx.Done():
			return outcome{err: ctx.Err(), sent: c.claimed.Swap(true)}
		case <-retired:
			retired = nil
			if !c.claimed.Swap(true) {
				return outcome{err: net.ErrClosed}
			}
		case <-h.replaced:
			h = n.health.Load()
			// A snapshot keeps waiting, because a large one can itself keep Redis from answering probes.
			if h.unreachable && why != forSnapshot {
				return outcome{err: h.err, sent: c.claimed.Swap(true)}
			}
		}
	}
}

type purpose int

const (
	forRead purpose = iota
	forCommit
	forSnapshot
)

// attempt is what earlier tries of a request have shown.
type attempt struct {
	// mayHaveRun is set once a try was sent and not clearly refused.
	mayHaveRun bool
	// noScript is set once the server has said that it forgot the script.
	noScript bool
}

// result is the reply to a request.
type result struct {
	*redis.Cmd
	attempt
	unconfirmed error
}

// do runs a request on the partition's current primary, and repeats it after a transient failure.
// build makes the commands of one try.
func (s *Store) do(
	ctx context.Context, p store.Partition, why purpose, build func(attempt) []*redis.Cmd,
) (r result, err error) {
	if err := cmp.Or(ctx.Err(), p.Validate()); err != nil {
		return r, err
	}
	var redirect *node
	var asking bool
	began := time.Now()
	for tries := 1; ; tries++ {
		if s.ctx.Err() != nil {
			return r, fault.Retry(fault.Unavailable, "the store is closed, because the gateway is stopping")
		}
		n := cmp.Or(redirect, s.primaryOf(p))
		if err := n.usable(ctx); err != nil {
			s.relocate.Notify()
			if redirect == nil && s.primaryOf(p) != n {
				continue
			}
			return r, err
		}
		c := &call{commands: build(r.attempt), done: make(chan outcome, 1)}
		if asking {
			c.commands = slices.Insert(c.commands, 0, command("asking"))
		}
		o := n.try(ctx, why, c)
		if o.err == nil {
			r.Cmd = c.commands[len(c.commands)-1]
			r.unconfirmed = o.unconfirmed
			return r, nil
		}
		code := errorCode(o.err)
		refused, transient := classify(code)
		r.mayHaveRun = r.mayHaveRun || (o.sent && !refused)
		if ctx.Err() != nil {
			return r, ctx.Err()
		}
		if code == "NOSCRIPT" && !r.noScript {
			r.noScript = true
			continue
		}
		// There is always a second try, even if this process was paused for longer than RedisRetry.
		if !transient || (tries > 1 && time.Since(began) > RedisRetry) {
			return r, explain(n.addr, o.err)
		}
		s.relocate.Notify()
		n.recheck.Notify()
		follow := redirect == nil && s.deployment == cluster && (code == "MOVED" || code == "ASK")
		redirect = nil
		asking = follow && code == "ASK"
		if follow {
			words := strings.Fields(o.err.Error())
			redirect = s.node(sameHost(words[len(words)-1], n.addr))
		} else if tries > 1 {
			_ = callBackoff.Wait(ctx, tries-1) // The next try notices if ctx has ended.
		}
	}
}

// classify says, for an error's code, whether the command certainly changed nothing, and whether
// trying again soon may work.
func classify(code string) (refused, transient bool) {
	switch code {
	case "":
		return false, true
	case "MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "READONLY", "MASTERDOWN", "BUSY", "NOSCRIPT":
		return true, true
	case "OOM", "MISCONF", "NOREPLICAS", "NOPERM", "NOAUTH":
		return true, false
	}
	return false, false
}

func command(args ...any) *redis.Cmd { return redis.NewCmd(context.Background(), args...) }
