package redisstore

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
)

// conn is a client with exactly one connection, which it never replaces and on
// which it never retries. So WAIT is always about the writes that went before
// it, and whoever sends a commit knows whether it may have arrived.
type conn struct {
	*redis.Client
	socket *socket
	// life breaks the connection when it ends, and release undoes that link.
	life    context.Context
	release func() bool
}

// breakWith makes the connection break when life ends, in place of any earlier context.
func (c *conn) breakWith(life context.Context) {
	if c.release != nil {
		c.release()
	}
	c.life = life
	c.release = context.AfterFunc(life, func() { _ = c.socket.Close() })
}

// dropped reports whether the connection's context has ended. It is false for nil.
func (c *conn) dropped() bool { return c != nil && c.life.Err() != nil }

// socket fails when no bytes move for idleTimeout. A large reply may take longer than that in all.
type socket struct {
	net.Conn
	idleTimeout time.Duration
}

func (s *socket) Read(p []byte) (int, error) {
	_ = s.SetReadDeadline(time.Now().Add(s.idleTimeout))
	return s.Conn.Read(p)
}

func (s *socket) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		var n int
		_ = s.SetWriteDeadline(time.Now().Add(s.idleTimeout))
		n, err = s.Conn.Write(p[written:min(len(p), written+64<<10)])
		written += n
	}
	return written, err
}

// connect dials addr. The connection breaks when ctx ends.
func (s *Store) connect(ctx context.Context, addr string, as login, db int) (*conn, error) {
	dialer := &net.Dialer{Timeout: RedisSilence}
	dial := dialer.DialContext
	if s.tls != nil {
		dial = (&tls.Dialer{NetDialer: dialer, Config: s.tls}).DialContext
	}
	raw, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	c := &conn{socket: &socket{raw, RedisSilence}}
	c.breakWith(ctx)
	var taken atomic.Bool
	const off, ownDeadlines = -1, -2
	c.Client = redis.NewClient(&redis.Options{
		Addr: addr, Username: as.user, Password: as.password, DB: db,
		Dialer: func(context.Context, string, string) (net.Conn, error) {
			if taken.Swap(true) {
				return nil, net.ErrClosed
			}
			return c.socket, nil
		},
		Protocol: 2, DisableIdentity: true,
		MaxRetries: off, DialerRetries: 1, PipelinePoolSize: off, ConnMaxIdleTime: off,
		ReadTimeout: ownDeadlines, WriteTimeout: ownDeadlines,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
	return c, nil
}

// close is safe on nil.
func (c *conn) close() {
	if c != nil {
		c.release()
		_ = c.socket.Close()
		_ = c.Close()
	}
}

// errorCode is the first word of an error that Redis sent, and empty for any other.
func errorCode(err error) string {
	reply, ok := errors.AsType[redis.Error](err)
	if !ok {
		return ""
	}
	code, _, _ := strings.Cut(reply.Error(), " ")
	return code
}

// Unreachable is the detail that an error has if Redis did not answer at all.
const Unreachable = "unreachable"

// explain names the cause and the remedy of a failure at addr.
func explain(addr string, err error) error {
	if _, explained := errors.AsType[*fault.Error](err); explained || err == nil {
		return err
	}
	remedy := "check its log"
	switch errorCode(err) {
	case "":
		if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
			return fault.Retry(fault.Unavailable,
				"the certificate of Redis at %s is not trusted (%w); "+
					"set the CA file, and use a name that the certificate has", addr, err)
		}
		// The cause is not wrapped, so that a dial's timeout is not mistaken for the caller's
		// deadline.
		return fault.Retry(fault.Unavailable,
			"cannot reach Redis at %s (%s); check that it runs there, and that the URL begins with rediss if it uses TLS",
			addr, err.Error()).
			With(Unreachable, addr)
	case "WRONGPASS", "NOAUTH":
		return fault.Retry(fault.Unavailable,
			"Redis at %s did not accept the user and password; "+
				"correct them in the URL, as in redis://user:password@host", addr)
	case "NOPERM":
		remedy = aclRemedy
	case "OOM":
		return atMaxmemory(addr)
	case "LOADING", "TRYAGAIN", "MOVED", "ASK":
		remedy = "try again shortly"
	}
	return fault.Retry(fault.Unavailable, "Redis at %s refused (%w); %s", addr, err, remedy)
}

const aclRemedy = "give its user the ACL rule in docs/operate/redis.md"

const (
	// pollEvery is how often the store asks which servers are primaries, and probes their health.
	pollEvery = time.Second
	// retryPause separates tries, so that an outage is not a busy loop.
	retryPause = 25 * time.Millisecond
)

// poll calls f at every pollEvery, and also when signalled, until ctx ends.
func poll(ctx context.Context, sooner notify.Signal, f func(signalled bool)) {
	tick := time.NewTicker(pollEvery)
	defer tick.Stop()
	for backoff.Sleep(ctx, retryPause) == nil {
		select {
		case <-ctx.Done():
		case <-tick.C:
			f(false)
		case <-sooner:
			f(true)
		}
	}
}
