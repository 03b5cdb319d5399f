package confscan

// Sites and their certificates.
const (
	// WebConfigBytes bounds all the files of a web server's configuration, which are
	// read before each change.
	WebConfigBytes = 64 << 20
	// WebConfigDepth is how deep its includes may nest. It also ends a cycle.
	WebConfigDepth = 16
)
