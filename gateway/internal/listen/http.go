package listen

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
)

type connKey struct{}

// Track makes an HTTP server tell its connections when they are in use, and makes FromContext work in its
// handlers. Each of the server's connections must be a Conn, or TLS over a Conn.
func Track(web *http.Server) {
	inner := web.ConnContext
	web.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		if inner != nil {
			ctx = inner(ctx, conn)
		}
		return context.WithValue(ctx, connKey{}, unwrap(conn))
	}
	web.ConnState = func(conn net.Conn, state http.ConnState) {
		c := unwrap(conn)
		switch {
		case c == nil:
		case state == http.StateActive:
			c.BeginUse()
		case state == http.StateIdle:
			c.Hold(0)
			if c.calls.Load() > 0 { // A pipelined request ends without having been reported as active.
				c.EndUse()
			}
		}
	}
}

func unwrap(conn net.Conn) *Conn {
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	c, _ := conn.(*Conn)
	return c
}

// FromContext returns the connection of an HTTP request, or nil if its server is not tracked.
func FromContext(ctx context.Context) *Conn {
	c, _ := ctx.Value(connKey{}).(*Conn)
	return c
}
