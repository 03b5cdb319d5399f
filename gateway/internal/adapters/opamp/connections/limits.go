package connections

// OpAMP.
const (
	// ConnectionSettings is how many sets a tenant may have.
	ConnectionSettings = 64
)
