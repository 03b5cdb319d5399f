package listen

// What a gateway takes from its agents.
const (
	// UnauthenticatedConnections is how many connections may be open that have not yet become an
	// agent's session, or half the limit on open files if that is less. Past it the
	// oldest from the busiest address is closed. The API allows as many TLS
	// handshakes, within an eighth of the files.
	UnauthenticatedConnections = 8192
)
