// Package store is what a gateway needs of a database: ordered records, an event
// log, wake-up hints and one atomic conditional commit. It knows nothing of jobs.
//
// Everything lives in one of a fixed number of partitions, and a commit stays
// inside one. An index is a run of records whose keys sort as wanted.
package store

import (
	"context"
	"crypto/sha256"
	"errors"
	"math/rand/v2"
)

const (
	// Format is the version of what is stored, records included. A store refuses
	// to open a newer one.
	Format = 2
	// Partitions is how many partitions a store has.
	Partitions = 16
	// KeyBytes is the longest key.
	KeyBytes = 1024
	// ReservedKey belongs to package checksum, which hides it. It is the lowest key that there is, so a
	// scan can leave it out by starting after it.
	ReservedKey = "\x00"
	// LogTopic is hinted, with no payload, after each commit that appends events. Commits that follow
	// each other closely may share a hint to other gateways.
	LogTopic = "log"
)

// Partition numbers a partition, from 0.
type Partition uint8

// System is the partition of the few records that belong to no tenant.
const System Partition = 0

// Shard hashes names to one byte. An ID that begins with this byte identifies its partition, whatever
// the number of partitions.
func Shard(names ...string) byte {
	var text []byte
	for _, name := range names {
		text = append(append(text, name...), 0)
	}
	return sha256.Sum256(text)[0]
}

// PartitionOfShard is the partition that holds a shard.
func PartitionOfShard(shard byte) Partition { return Partition(shard % Partitions) }

// PartitionOf is the partition of a tenant, or of a tenant and a server.
func PartitionOf(names ...string) Partition { return PartitionOfShard(Shard(names...)) }

// Version is the ID of the commit that wrote a record last, or 0 if the record
// does not exist. IDs are random, so a version never comes back by accident: not
// after a delete, and not when the store goes back in time.
type Version uint64

// NewVersion returns an ID for a commit.
func NewVersion() Version { return Version(rand.Uint64() | 1) }

// Record is a key and its value. Both may hold any bytes. The value may be empty.
type Record struct {
	Key     string
	Value   []byte
	Version Version
}

// Size is what a record counts towards the bytes of a read.
func (r Record) Size() int { return len(r.Key) + len(r.Value) }

// Range selects the keys that have Prefix and, where those are set, sort after
// After and before Before. Both bounds are whole keys, and are exclusive.
type Range struct {
	Prefix, After, Before string
	// Reverse starts from the highest key.
	Reverse bool
	// Limit is the most records to return, and must be positive.
	Limit int
	// Bytes, if it is positive, ends a scan once the Size of its records adds up to at least this much.
	// Ended tells such a scan from one that has reached the end of the range.
	Bytes int
}

// Ended reports whether a scan that returned these records has read all of the range.
func (r Range) Ended(records []Record) bool {
	size := 0
	for _, record := range records {
		size += record.Size()
	}
	return !r.Filled(len(records), size)
}

// Filled reports whether a scan must end, now that it has so many records of this total Size.
func (r Range) Filled(records, size int) bool {
	return records >= r.Limit || r.Bytes > 0 && size >= r.Bytes
}

// Event is an entry of a partition's log. Seq counts from 1 without gaps.
type Event struct {
	Seq  uint64
	Data []byte
}

// Log says which events a partition holds: those after Trimmed, up to Head.
type Log struct{ Trimmed, Head uint64 }

// Check is a condition of a commit: the record has this version.
type Check struct {
	Key     string
	Version Version
}

// Write puts or deletes a record.
type Write struct {
	Key    string
	Value  []byte
	Delete bool
}

// Hint wakes whoever subscribed to its topic. It may be lost or overtaken, so it never
// carries anything that a later read would not find.
type Hint struct {
	Topic   string
	Payload []byte
}

// Commit is applied whole, or not at all.
type Commit struct {
	// ID becomes the version of each record that the commit puts. The store
	// remembers recent IDs, and applies a commit that is sent again only once.
	ID        Version
	Partition Partition
	Checks    []Check
	// Writes names each key at most once.
	Writes []Write
	// TrimThrough drops the events up to this one, before Events are appended. A number past the log's
	// head moves the head there, which is how a restored log keeps its numbers.
	TrimThrough uint64
	Events      [][]byte
	// Hints go out once the commit is applied.
	Hints []Hint
}

// Wake is a hint as a subscriber gets it.
type Wake struct {
	Payload []byte
	// Local is set if the hint was sent through the same Store value.
	Local bool
	// Missed is set in place of a hint when some may have been lost: when a
	// subscription has just taken effect, or has come back after a break.
	Missed bool
}

var (
	// ErrConflict means that a check failed, and nothing was written.
	ErrConflict = errors.New("store: a record changed since it was read")
	// ErrUnknown is wrapped by the error of a commit that may have been applied.
	ErrUnknown = errors.New("the store did not confirm the write")
)

// Store is safe for concurrent use. Apart from ErrConflict, a failure of the
// database is a retryable ERR_UNAVAILABLE that names the cause, and comes within
// a few seconds. Callers own the bytes that they get.
type Store interface {
	// Get reads records at one instant: one for each key, in the same order.
	Get(ctx context.Context, p Partition, keys ...string) ([]Record, error)
	// GetSome is Get for records that may be large. It stops once the Size of its records adds up to at
	// least bytes, which must be positive.
	GetSome(ctx context.Context, p Partition, bytes int, keys ...string) ([]Record, error)
	// Scan reads a range at one instant, in byte order of the keys.
	Scan(ctx context.Context, p Partition, r Range) ([]Record, error)
	// Commit returns nil once the commit is as durable as the store is set to make it. A commit with
	// no writes waits until the records that it checks are that durable. When a reply is lost the
	// store sends the commit again, and reports ErrUnknown only if it still cannot tell whether the
	// commit was applied.
	Commit(ctx context.Context, c Commit) error
	// Events reads up to limit events that follow after, and the log's bounds.
	Events(ctx context.Context, p Partition, after uint64, limit int) ([]Event, Log, error)
	// Snapshot calls read with a view of the partition at one instant, while
	// commits go on.
	Snapshot(ctx context.Context, p Partition, read func(View) error) error

	// Publish sends a hint without a commit, and does not wait.
	Publish(p Partition, h Hint)
	// Subscribe calls wake for each hint on the topic until cancel is called. It
	// does not wait, and wake must neither block nor call the store. A Missed wake
	// comes only if the subscription did not take effect at once, so subscribe and
	// then read. A call of wake that is under way may end after cancel has returned.
	Subscribe(p Partition, topic string, wake func(Wake)) (cancel func())

	// Full returns nil while there is room for new work. Otherwise it returns an error that wraps
	// ErrFull, and names the remedy. It does not wait, and its answer may be a second or two old.
	Full() error

	// Shared reports whether other gateways may be using the same data.
	Shared() bool
	Close() error
}

// Backend is a Store as a database provides it, which may still hold an older format.
type Backend interface {
	Store
	// Format returns the format that the store is marked with.
	Format(ctx context.Context) (int, error)
	// RaiseFormat marks the store with the constant Format. From then on no program that knows only
	// an older format can open the store or write to it. A repeat does no harm.
	RaiseFormat(ctx context.Context) error
}

// View is one partition at one instant.
type View interface {
	Scan(ctx context.Context, r Range) ([]Record, error)
	Events(ctx context.Context, after uint64, limit int) ([]Event, Log, error)
}
