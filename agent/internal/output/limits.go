package output

import "time"

// Secrets in a command's output.
const (
	// MaskedSecretBytes is the shortest secret that is masked. Masking a shorter
	// one would garble all output, and the gaps would reveal the secret.
	MaskedSecretBytes = 4
)

// Output past the first half of its limit.
const (
	// TailInterval is the shortest time between two sends of a running job's tail. Each send is a commit.
	TailInterval = 100 * time.Millisecond
	// FloodInterval is how often one chunk is sent of a command that prints much faster than TailRate. Its
	// followers miss most of its output at any rate, so they get only a sample.
	FloodInterval = time.Second
)
