package external

import "time"

// Enrolment of OpAMP agents.
const (
	// OpAMPPending is how many agents may wait for approval. Anybody who reaches the listener can add one.
	OpAMPPending = 256
	// OpAMPReoffer is the least time before an agent that has not used its new certificate is offered another. Without
	// it, an agent that cannot use certificates would be offered them in a loop.
	OpAMPReoffer = 10 * time.Minute
)
