package limits

import "time"

// Datastores.
const (
	// Datastores is for one agent, which asks them all at once.
	Datastores = 32
	// DatastoreActions is for one datastore. They travel in each hello.
	DatastoreActions = 64
	// DatastoreRead is how long a datastore has to report itself and its shards.
	// Replicante's own client waits for 15 s.
	DatastoreRead = 5 * time.Second
	// DatastorePrimary is how long a replica's agent waits for the offset of
	// the primary, before it makes do with what the replica knows.
	DatastorePrimary = time.Second
	// DatastoreSurvey is the shortest time between two looks at the datastores for
	// the host's description, however short the heartbeat.
	DatastoreSurvey = 5 * time.Second
	// DatastoreReplyBytes is for one answer of a datastore or of its program. It
	// holds some thousands of shards.
	DatastoreReplyBytes = 512 << 10
	// ListedScripts is how many of its scripts an agent reports.
	ListedScripts = 1024
)

// The Replicante endpoint.
const (
	// ReplicanteCalls is how many calls one tenant may have in flight on a gateway.
	// With ReplicanteRequestBytes it bounds what they hold.
	ReplicanteCalls = 1024
	// ReplicanteRequestBytes is for the body that schedules an action, which is
	// kept with its job.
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
