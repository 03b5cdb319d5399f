package limits

import "time"

// The stores.
const (
	// CommitBytes bounds the keys, values and events of one commit, during which
	// its partition serves nobody else.
	CommitBytes = 64 << 20
	// RecentCommits is how many commit IDs a partition remembers at least, so that
	// a commit that is sent again is applied once. That is many seconds at full rate.
	RecentCommits = 8192
	// UnfiledBytes is how much the embedded store commits before it sorts that into
	// its place. Until then it is in memory too, and commits wait while it is sorted.
	UnfiledBytes = 8 << 20
	// DiskStall is how long a commit waits for a disk that does not answer.
	DiskStall = 20 * time.Second
)

// Redis.
const (
	// RedisSilence is how long a connection that owes a reply may be silent. A call
	// has two tries, so it fails within twice this.
	RedisSilence = 1200 * time.Millisecond
	// RedisRetry is how long a call keeps trying, which rides out a restart.
	RedisRetry = 2 * time.Second
	// RedisReplicaWait is how long a commit waits for replicas.
	RedisReplicaWait = 1500 * time.Millisecond
	// RedisDiskWait is the same when they must sync too, which they may do only once a second.
	RedisDiskWait = 3 * time.Second
	// RedisPipeline is the most calls that share a round trip.
	RedisPipeline = 512
	// RedisQueue is how many calls may wait for a connection. Past it, callers
	// wait and hints are dropped.
	RedisQueue = 4096
	// RedisLinger is how long a subscription outlives its last subscriber, since
	// the next often comes soon.
	RedisLinger = 5 * time.Second
)
