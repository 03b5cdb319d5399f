package listen

// Connections that have not authenticated.
const (
	// UnauthenticatedConnections is how many may be open on one port. The agents' port also
	// keeps them within half the limit on open files, and each other port within an eighth.
	// Past that, the oldest connection of the address that has the most is closed.
	UnauthenticatedConnections = 8192
)
