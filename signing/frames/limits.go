package frames

// The agent's stream.
const (
	// MessagesInWindow is how many message IDs a connection remembers. Past it,
	// the oldest are forgotten and messages as old as they are refused.
	MessagesInWindow = 8192
)
