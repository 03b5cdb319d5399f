package textcut

// Cuts in text.
const (
	// LineSearchBytes is how far a cut in a command's output moves to reach the end of a line. Most lines are
	// shorter, and a longer one is cut between two characters.
	LineSearchBytes = 4 << 10
)
