package frames

// Replay protection on an agent's connection.
const (
	// MessagesInWindow is how many message IDs a connection remembers. Beyond that, the oldest IDs are forgotten,
	// and any message as old as those is refused.
	MessagesInWindow = 8192
)
