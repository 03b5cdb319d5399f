package connections

// OpAMP connection settings.
const (
	// ConnectionSettings is how many sets of connection settings a tenant may have. They are stored in one record.
	ConnectionSettings = 64
)
