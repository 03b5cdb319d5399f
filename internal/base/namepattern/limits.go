package namepattern

// Lists of names and patterns.
const (
	// ListEntries is how many names, IDs and patterns one request may list. A selector serves for more.
	ListEntries = 1000
	// ListPatterns is how many of those may be patterns. Each is compared with every agent's name.
	ListPatterns = 32
)
