package supervisor

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/notify"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

var errNewerFormat = errors.New("a newer version of the agent started the command; upgrade the agent again")

// Client is the agent's end of one supervisor. Its methods never wait for the supervisor, except for Follow.
type Client struct {
	dir     string
	changed notify.Signal
	scoped  chan struct{}

	// Only the goroutine that calls Follow and Close uses these.
	conn      net.Conn
	sawScope  bool
	lastEvent uint64

	mu     sync.Mutex // guards wanted
	wanted control
}

// Attach returns a client for the supervisor that has a job's folder, whether or not it is still running.
func Attach(dir string) *Client {
	return &Client{dir: dir, changed: notify.New(), scoped: make(chan struct{})}
}

// Scoped is closed once the supervisor has said that it has a systemd scope of its own.
func (c *Client) Scoped() <-chan struct{} { return c.scoped }

// Acknowledge lets the supervisor drop events, and says whether the gateway takes a live tail.
func (c *Client) Acknowledge(through uint64, liveTail bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wanted.Acknowledged = through
	c.wanted.LiveTail = liveTail
	c.changed.Notify()
}

// Stop tells the supervisor to stop the program.
func (c *Client) Stop(reason *agentv1.Error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wanted.Stop = reason
	c.changed.Notify()
}

// Follow passes each unacknowledged event to visit, once and in order, and returns the program's exit. The error is
// ErrLost, or the cause for which ctx ended. The caller must call Close afterwards.
func (c *Client) Follow(ctx context.Context, visit func(Event)) (*Exit, error) {
	pause := backoff.Policy{First: time.Millisecond, Max: time.Second}
	for tries := 1; ; tries++ {
		exit, err := c.followSocket(ctx, visit)
		switch {
		case err == nil:
			return exit, nil
		case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, fs.ErrNotExist):
			return c.followFile(visit)
		case errors.Is(err, errNewerFormat):
			return nil, fmt.Errorf("%w (%w)", ErrLost, err)
		}
		// The supervisor has probably just exited, which the next try shows.
		if pause.Wait(ctx, tries) != nil {
			return nil, context.Cause(ctx)
		}
	}
}

func (c *Client) followFile(visit func(Event)) (exit *Exit, err error) {
	err = readResult(c.dir, func(r io.Reader) (err error) {
		exit, err = c.read(r, visit)
		return err
	})
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, ErrLost
	case err != nil:
		return nil, fmt.Errorf("%w that can be read (%w)", ErrLost, err)
	}
	return exit, nil
}

// followSocket leaves the connection open, because the supervisor writes the result to disk once it is closed.
func (c *Client) followSocket(ctx context.Context, visit func(Event)) (*Exit, error) {
	c.Close()
	folder, err := os.Open(c.dir)
	if err != nil {
		return nil, err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", inFolder(folder, socketFile))
	_ = folder.Close()
	if err != nil {
		return nil, err
	}
	c.conn = conn

	ctx, cancel := context.WithCancel(ctx)
	var sender sync.WaitGroup
	defer sender.Wait()
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })
	sender.Go(func() { c.sendControl(ctx, conn) })
	return c.read(conn, visit)
}

func (c *Client) sendControl(ctx context.Context, conn net.Conn) {
	for out := json.NewEncoder(conn); ; {
		c.mu.Lock()
		wanted := c.wanted
		c.mu.Unlock()
		if out.Encode(wanted) != nil {
			return // The reader finds out why.
		}
		select {
		case <-c.changed:
		case <-ctx.Done():
			return
		}
	}
}

// read takes a supervisor's messages up to the exit.
func (c *Client) read(r io.Reader, visit func(Event)) (*Exit, error) {
	for in := json.NewDecoder(r); ; {
		var m message
		switch err := in.Decode(&m); {
		case err != nil:
			return nil, err
		case m.Hello != nil && m.Hello.Format > format:
			return nil, errNewerFormat
		case m.Hello != nil && m.Hello.Scoped && !c.sawScope:
			c.sawScope = true
			close(c.scoped)
		case m.Event != nil && m.Event.Seq > c.lastEvent:
			c.lastEvent = m.Event.Seq
			visit(*m.Event)
		case m.Exit != nil:
			return m.Exit, nil
		}
	}
}

// Close ends the connection. If the job's folder still exists, the supervisor keeps the result for the next agent.
func (c *Client) Close() {
	if c.conn != nil {
		_ = c.conn.Close()
		c.conn = nil
	}
}
