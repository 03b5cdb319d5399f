package agentconn

import "net"

// handshakeConn makes a TLS handshake hold a slot of a semaphore while it computes. It frees
// the slot during each read and write, so a slow peer keeps no other handshake waiting.
type handshakeConn struct {
	net.Conn
	// slots is nil outside the handshake. Only the handshake's goroutine changes it.
	slots chan struct{}
}

// hold frees any slot that the connection holds. It then waits for a slot of the given
// semaphore, unless that is nil.
func (c *handshakeConn) hold(slots chan struct{}) {
	if c.slots != nil {
		<-c.slots
	}
	c.slots = slots
	if slots != nil {
		slots <- struct{}{}
	}
}

func (c *handshakeConn) Read(p []byte) (int, error) {
	if slots := c.slots; slots != nil {
		c.hold(nil)
		defer c.hold(slots)
	}
	return c.Conn.Read(p)
}

func (c *handshakeConn) Write(p []byte) (int, error) {
	if slots := c.slots; slots != nil {
		c.hold(nil)
		defer c.hold(slots)
	}
	return c.Conn.Write(p)
}
