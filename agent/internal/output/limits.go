package output

// Secrets in a command's output.
const (
	// MaskedSecretBytes is the shortest secret that is masked. Masking a shorter
	// one would garble all output, and the gaps would reveal the secret.
	MaskedSecretBytes = 4
)
