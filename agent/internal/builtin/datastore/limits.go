package datastore

import "time"

// Reading datastores.
const (
	// Datastores is how many datastores one agent may have. The agent queries them all at once.
	Datastores = 32
	// DatastoreActions is how many actions one datastore may list. The list is sent in each hello.
	DatastoreActions = 64
	// DatastoreRead is how long a datastore has to report itself and its shards.
	// Replicante's own client waits for 15 s.
	DatastoreRead = 5 * time.Second
	// DatastorePrimary is how long a replica's agent waits for the primary's offset. After that, it computes the lag
	// from what the replica knows.
	DatastorePrimary = time.Second
	// DatastoreSurvey is the shortest time between two refreshes of the datastores in the host's description,
	// however short the heartbeat interval is.
	DatastoreSurvey = 5 * time.Second
	// DatastoreReplyBytes is the size of the largest reply from a datastore or its program. That is enough for
	// thousands of shards.
	DatastoreReplyBytes = 512 << 10
	// RedisConfigFiles is how many files of a Redis configuration the agent reads to check a promotion. It ends a
	// loop of includes.
	RedisConfigFiles = 256
)
