package external

import "time"

// Enrolment of OpAMP agents.
const (
	// OpAMPPending is how many agents may wait for approval. Anybody who reaches the listener can add one.
	OpAMPPending = 256
	// OpAMPJoining is how long an agent keeps its place among those that wait for approval while it is not in the fleet.
	// Adding it to the fleet takes two more commits.
	OpAMPJoining = time.Minute
	// OpAMPReoffer is the least time before an agent that has not used its new certificate is offered another. Without
	// it, an agent that cannot use certificates would be offered them in a loop.
	OpAMPReoffer = 10 * time.Minute
)
