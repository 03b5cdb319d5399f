package idprefix

// Prefixes of IDs.
const (
	// MinLength is the fewest characters of an ID that may stand for it. Fewer would match by accident.
	MinLength = 4
	// MatchesShown is how many IDs the error for an ambiguous prefix lists.
	MatchesShown = 5
)
