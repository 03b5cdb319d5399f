package selector

// Labels and selectors.
const (
	// MaxLabels is how many labels one agent may have.
	MaxLabels = 64

	// LabelBytes bounds a label's value, and its key after any prefix. It is what
	// Kubernetes allows, so labels can be copied from there.
	LabelBytes = 63
	// SelectorBytes bounds the text of a selector. A list of a hundred host names fits.
	SelectorBytes = 8 << 10
	// SelectorTerms is how many terms one selector may have, because each term is checked against every agent.
	SelectorTerms = 64
)
