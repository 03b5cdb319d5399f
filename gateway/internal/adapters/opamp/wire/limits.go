package wire

// OpAMP messages.
const (
	// OpAMPElements is how many fields one message may have, at all depths. An empty field takes two bytes on the wire
	// and a hundred in memory.
	OpAMPElements = 65_536
	// OpAMPDepth is how deeply a message may nest.
	OpAMPDepth = 32
)
