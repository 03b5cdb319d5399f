package bee

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/framecost"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/remedy"
)

const (
	// keyCheckInterval is how long a connection outlasts the revocation of its key.
	keyCheckInterval = time.Second
	// closeGrace is how long a connection that is ending has to send its last error, and then how long the caller has
	// to read that error.
	closeGrace = time.Second
)

// connection is one caller. Its login sets the last group of fields, before any statement runs.
type connection struct {
	*Server
	conn  net.Conn
	raw   *listen.Conn // conn without its TLS
	in    *bufio.Reader
	pacer framecost.Pacer[wire.Command]
	// end ends the connection. Its open statements fail with the cause.
	end context.CancelCauseFunc
	// writing is the lock for writes. It is a channel because testing/synctest cannot wait on a mutex.
	writing chan struct{}
	// unanswered is used only if the caller is the JDBC driver.
	unanswered *statementStack

	tenantID, keyID, serverID string
	holder                    quota.Holder
	options
}

func newConnection(s *Server, raw *listen.Conn) *connection {
	c := &connection{Server: s, raw: raw, conn: raw, writing: make(chan struct{}, 1), unanswered: newStatementStack()}
	if s.config.TLS != nil {
		c.conn = tls.Server(raw, s.config.TLS)
	}
	c.in = bufio.NewReader(c.conn)
	c.pacer = framecost.Pacer[wire.Command]{}
	return c
}

func (c *connection) run(serving context.Context) {
	defer c.raw.Close()
	c.raw.BeginUse() // It never counts as idle, because the JDBC driver does not reconnect.
	ctx, end := context.WithCancelCause(serving)
	c.end = end
	var helpers sync.WaitGroup
	finished := make(chan struct{})
	helpers.Go(func() {
		<-ctx.Done()
		_ = c.raw.SetReadDeadline(time.Now()) // it fails only if the connection is closed
		select {
		case <-finished:
		case <-time.After(closeGrace):
			_ = c.raw.Close()
		}
	})
	if release, err := c.login(ctx); err == nil {
		defer release()
		helpers.Go(func() { c.watchKey(ctx) })
		c.serve(ctx)
	} else if !errors.Is(err, io.EOF) {
		c.config.Logger.Debug("refused a Bee connection", "from", c.raw.RemoteAddr().String(), "code", fault.From(err).Code.String())
		_ = c.write(wire.Connected{Refused: true, Failure: failure(err)}.Packet()) // it closes either way
	}
	end(nil)
	close(finished)
	helpers.Wait()
	// Closing with input unread would reset the connection, and could lose the last reply.
	if half, ok := c.conn.(interface{ CloseWrite() error }); ok && serving.Err() == nil && half.CloseWrite() == nil {
		_ = c.raw.SetReadDeadline(time.Now().Add(closeGrace))
		_, _ = io.Copy(io.Discard, c.raw)
	}
}

// login handles the connect request. If it succeeds, the caller must call release in the end.
func (c *connection) login(ctx context.Context) (release func(), err error) {
	packet, err := c.request(ctx, wire.CmdConnect)
	if err != nil {
		return nil, err
	}
	if packet.Command != wire.CmdConnect {
		return nil, fault.New(fault.WrongState, "a connection begins with a connect request (00), not with %02x", packet.Command)
	}
	request, err := wire.ParseConnect(packet.Data)
	if err != nil {
		return nil, err
	}
	a, err := parseAddress(request.URL)
	if a.jdbc {
		time.Sleep(BeeDriverReplyDelay)
	}
	if err != nil {
		return nil, err
	}
	p, err := c.logins.authenticate(ctx, c.config.Keys, c.raw.RemoteAddr(), a)
	if err != nil {
		return nil, err
	}
	if err := c.config.Authorize(p); err != nil {
		return nil, err
	}
	c.serverID, err = c.config.Queries.ServerID(ctx, p, a.server)
	if err != nil {
		return nil, err
	}
	c.tenantID = p.TenantID
	c.keyID = p.KeyID
	c.holder = p.Holder()
	c.options = a.options
	if err := c.connections.Take(p.Holder(), 1); err != nil {
		return nil, err
	}
	if err := c.raw.Authenticate(listen.Owner{Group: p.TenantID, Member: p.KeyID}); err != nil {
		c.connections.Release(p.Holder(), 1)
		return nil, err
	}
	_ = c.write(wire.Connected{}.Packet()) // a failure ends ctx
	return func() { c.connections.Release(p.Holder(), 1) }, nil
}

// caller returns the API key's current rights. A key that no longer works ends the connection.
func (c *connection) caller(ctx context.Context) (access.Principal, error) {
	p, err := c.config.Keys.Principal(ctx, c.tenantID, c.keyID)
	if fault.Is(err, fault.Unauthorized) {
		c.end(err)
	}
	if err != nil {
		return p, err
	}
	return p, c.config.Authorize(p)
}

func (c *connection) watchKey(ctx context.Context) {
	ticker := time.NewTicker(keyCheckInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			_, _ = c.caller(ctx) // any other failure is for the next statement to report
		}
	}
}

// request reads the next packet that is not a ping, and answers those that are. A packet's kind is not known
// before it is read, so each is read within the size and the time of the expected kind.
func (c *connection) request(ctx context.Context, expected wire.Command) (wire.Packet, error) {
	for {
		packet, err := c.read(ctx, packetCosts[expected])
		if err != nil || packet.Command != expected && packet.Command != wire.CmdPing {
			return packet, err
		}
		cost := packetCosts[packet.Command]
		if size := len(packet.Data); size > cost.Bytes {
			return packet, fault.New(fault.LimitExceeded,
				"the packet has %d bytes of data, and the limit is %d", size, cost.Bytes)
		}
		c.pacer.Wait(packet.Command, cost, ctx.Done())
		if packet.Command != wire.CmdPing {
			return packet, nil
		}
		_ = c.write(wire.Packet{Command: wire.CmdPong}) // a failure ends ctx
	}
}

func (c *connection) read(ctx context.Context, cost framecost.Cost) (packet wire.Packet, err error) {
	// When ctx ends, run sets a deadline that wakes the reader. within may overwrite that deadline, so it checks ctx
	// after setting its own.
	within := func(d time.Duration, late string, read func() error) error {
		err := c.raw.SetReadDeadline(time.Now().Add(d))
		if err == nil && ctx.Err() == nil {
			err = read()
		}
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case errors.Is(err, os.ErrDeadlineExceeded):
			return fault.New(fault.Timeout, "%s within %s", late, d)
		}
		return err
	}
	err = within(BeeIdle, "no packet came", func() error { _, err := c.in.Peek(1); return err })
	if err == nil {
		err = within(cost.Time, "the packet did not arrive whole", func() (err error) {
			packet, err = wire.Read(c.in, cost.Bytes)
			return err
		})
	}
	return packet, err
}

// write sends packets with nothing between them. A failure ends the connection.
func (c *connection) write(packets ...wire.Packet) error {
	var data []byte
	for _, packet := range packets {
		data = packet.Append(data)
	}
	c.writing <- struct{}{}
	defer func() { <-c.writing }()
	_ = c.raw.SetWriteDeadline(time.Now().Add(BeeWriteTime)) // Write reports a closed connection
	_, err := c.conn.Write(data)
	if err != nil {
		_ = c.raw.Close() // nothing may follow a part of a packet
		c.end(err)
	}
	return err
}

// failure is the wire form of an error. Its code is never 0. The remedy is for the command line, because the callers
// are operators.
func failure(err error) wire.Failure {
	e := fault.From(remedy.ForCLI(err))
	if e.Code == 0 {
		e.Code = fault.Internal
	}
	return wire.Failure{Code: int32(e.Code), Message: strings.ToValidUTF8(e.Message, "\uFFFD")}
}
