package bee

import "time"

// The Bee listener.
const (
	// BeeConnectBytes bounds the data of a packet from a caller who has not logged in. Such a packet holds a URL and a
	// name.
	BeeConnectBytes = 16 << 10
	// BeePacketBytes bounds the data of a packet after the login, which holds a statement.
	BeePacketBytes = 256 << 10
	// BeeLogin is how long a new connection has for TLS and its connect request.
	BeeLogin = 10 * time.Second
	// BeePacketTime is how long a packet may take from its first byte to its last.
	BeePacketTime = 10 * time.Second
	// BeePacketsPerSecond is how many statements one connection may send, and also how many pings. Past it the
	// connection is read more slowly.
	BeePacketsPerSecond = 1000
	// BeeWriteTime is how long a caller may leave a reply unread.
	BeeWriteTime = 30 * time.Second
	// BeeIdle is how long a connection may send nothing. The JDBC driver neither
	// pings nor reconnects, so this outlasts a daily task.
	BeeIdle = 25 * time.Hour
	// BeeStatements is how many of one connection's statements are open at once.
	// The next is read when one has ended.
	BeeStatements = 32
	// BeeConnections is how many connections one tenant may have to one gateway. A caller needs one for each server
	// that it queries.
	BeeConnections = 4096
	// BeeLoginFailures is how many logins in a row may fail from one address. After that, one login a second is
	// checked. A login with a key that has worked before is always checked.
	BeeLoginFailures = 20
	// BeeLoginMemory is how many failing addresses, and how many working keys, a gateway remembers.
	BeeLoginMemory = 10_000
)

// Bee's JDBC driver.
const (
	// BeeDriverRows is how many unread rows of a statement the driver keeps. A longer result ends with an error,
	// unless the URL gives the rate at which the caller reads.
	BeeDriverRows = 1024
	// BeeDriverTimeoutMargin is how long before its timeout a statement fails, so that the error arrives before the
	// driver gives up and sends its next statement.
	BeeDriverTimeoutMargin = 250 * time.Millisecond
	// BeeDriverReplyDelay is the shortest time from a request to its reply. The driver drops a reply that arrives
	// before it has noted the request.
	BeeDriverReplyDelay = 10 * time.Millisecond
	// BeeHeldBytes is how many bytes of one tenant's answers a gateway holds until the driver can take them.
	BeeHeldBytes = 256 << 20
)
