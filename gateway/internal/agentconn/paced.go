package agentconn

import "net"

// pacedConn has a handshake hold one of a few turns, except while it waits for its
// peer. So no peer, however slow, keeps a turn from the others.
type pacedConn struct {
	net.Conn
	// turns is nil outside the handshake. Only the handshake's goroutine changes it.
	turns chan struct{}
}

// pace gives up any turn, and waits for one of these unless they are nil.
func (c *pacedConn) pace(turns chan struct{}) {
	if c.turns != nil {
		<-c.turns
	}
	if c.turns = turns; turns != nil {
		turns <- struct{}{}
	}
}

func (c *pacedConn) Read(p []byte) (int, error) {
	if turns := c.turns; turns != nil {
		c.pace(nil)
		defer c.pace(turns)
	}
	return c.Conn.Read(p)
}

func (c *pacedConn) Write(p []byte) (int, error) {
	if turns := c.turns; turns != nil {
		c.pace(nil)
		defer c.pace(turns)
	}
	return c.Conn.Write(p)
}
