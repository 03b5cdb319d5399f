package confscan

// Reading a web server's configuration.
const (
	// WebConfigBytes is the total size of a web server's configuration files. The agent reads them before each change.
	WebConfigBytes = 64 << 20
	// WebConfigDepth is how deeply includes may nest. It also ends a cycle of includes.
	WebConfigDepth = 16
	// DefineBytes is the longest value of an Apache variable that the scan substitutes. It holds a list of addresses,
	// and keeps variables that refer to one another from growing without end.
	DefineBytes = 4 << 10
)
