package replicante

import "time"

// The Replicante endpoint.
const (
	// ReplicanteCalls is how many calls one tenant may have in flight on a gateway. With ReplicanteRequestBytes it
	// bounds the memory that they use.
	ReplicanteCalls = 1024
	// ReplicanteRequestBytes bounds the body that schedules an action, which is kept with its job.
	ReplicanteRequestBytes = 128 << 10
	// ReplicanteRead is how long a call waits for an agent's report on a datastore.
	ReplicanteRead = 12 * time.Second
	// ReplicanteAction is how long an action may run. One that hangs holds up the
	// server's other changing jobs until then.
	ReplicanteAction = time.Hour
	// ReplicanteList is how many actions a list has, as in Replicante's own agents.
	ReplicanteList = 100
	// ReplicanteOutputBytes is how much of the end of an action's output is in its
	// payload. The job has the rest.
	ReplicanteOutputBytes = 16 << 10
)
