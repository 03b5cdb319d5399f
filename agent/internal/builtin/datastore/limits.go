package datastore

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
)
