package redisstore

import "time"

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
