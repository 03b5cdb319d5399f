package selector

// The API.
const (
	// MaxLabels is for one agent.
	MaxLabels = 64
)

// Labels and selectors.
const (
	// LabelBytes bounds a label's value, and its key after any prefix. It is what
	// Kubernetes allows, so labels can be copied from there.
	LabelBytes = 63
	// SelectorBytes fits a list of a hundred host names.
	SelectorBytes = 8 << 10
	// SelectorTerms is for one selector: each is checked against every agent.
	SelectorTerms = 64
)
