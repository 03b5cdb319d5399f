package change

// The details of AGENT_STATE_CHANGED.
const (
	// ChangedItems is how many facts, sites, certificates and datastores one event describes. The event
	// counts the others, and GetAgent has them all.
	ChangedItems = 32
	// ChangeTextLength is the most characters in the description of one item, or in a list of added or removed names.
	ChangeTextLength = 512
	// SummaryParts is how many changes an event's summary names, so that it stays one line.
	SummaryParts = 5
)
