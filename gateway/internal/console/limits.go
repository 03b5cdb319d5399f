package console

import "time"

// The console, and the summaries that it shows.
const (
	// ConsoleLink is how long the sign-in link of `yakgate dev` works, since one that
	// nobody follows stays in a terminal or a log.
	ConsoleLink = time.Hour
	// ConsoleStreams is how many live pages one tenant may have open on a gateway.
	// A tab that is out of sight has none.
	ConsoleStreams = 200
	// ConsoleSignInBytes is for the one form that a stranger can send.
	ConsoleSignInBytes = 8 << 10
	// ConsoleFormBytes is for any other form. The largest args fit, escaped and encrypted.
	ConsoleFormBytes = 6 << 20
	// ConsoleQueryRows is how many rows of a query's answer a page shows.
	ConsoleQueryRows = 2000
	// ConsoleQueryBytes is for the text of those rows.
	ConsoleQueryBytes = 4 << 20
)
