package redisstore

import "time"

// The Redis store.
const (
	// RedisSilence is how long Redis may send nothing while a reply is due. A call has two tries, so
	// it fails within twice this time.
	RedisSilence = 1200 * time.Millisecond
	// RedisRetry is how long a call keeps trying, which is enough for Redis to restart.
	RedisRetry = 2 * time.Second
	// RedisReplicaWait is how long a commit waits for replicas.
	RedisReplicaWait = 1500 * time.Millisecond
	// RedisDiskWait is how long a commit waits for replicas that must also sync their disks, which
	// they may do only once a second.
	RedisDiskWait = 3 * time.Second
	// RedisPipeline is the most calls that share a round trip.
	RedisPipeline = 512
	// RedisQueue is how many calls may be queued as one primary's reads, or as its commits. When the queue is full, callers
	// wait and hints are dropped.
	RedisQueue = 4096
	// RedisLinger is how long a subscription outlives its last subscriber, because another subscriber
	// often follows soon.
	RedisLinger = 5 * time.Second
	// RedisLogHint is how often a gateway tells the others that it has added events to one partition. A
	// watcher or a webhook on another gateway may get an event this much later.
	RedisLogHint = 100 * time.Millisecond
	// RedisRedial is how often a gateway opens a new connection to each primary's address, to learn
	// whether a proxy or a DNS name now leads to another server.
	RedisRedial = 2 * time.Second
	// RedisReserveBytes is how far a full Redis may be taken past its maxmemory, to finish or stop
	// work. It has room for tens of thousands of cancels.
	RedisReserveBytes = 32 << 20
	// RedisReservePercent of maxmemory is the reserve instead, if that is more, because a larger store
	// has more work in progress.
	RedisReservePercent = 10
)
