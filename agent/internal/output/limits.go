package output

// The agent.
const (
	// MaskedSecretBytes is the shortest secret that is masked. Masking a shorter
	// one would garble all output, and give it away by the gaps.
	MaskedSecretBytes = 4
)
