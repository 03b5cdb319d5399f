package confscan

// Reading a web server's configuration.
const (
	// WebConfigBytes is the total size of a web server's configuration files. The agent reads them before each change.
	WebConfigBytes = 64 << 20
	// WebConfigDepth is how deeply includes may nest. It also ends a cycle of includes.
	WebConfigDepth = 16
)
