package redisstore

import (
	"encoding/binary"
	"strconv"

	"github.com/yakgate/yakgate/internal/store"
)

// slotOf is the Cluster slot of a partition: the middle of the partition's share of the slots.
func slotOf(p store.Partition) int {
	const share = 16384 / store.Partitions
	return int(p)*share + share/2
}

// tagOf is the lowest number that Cluster hashes to slotOf(p).
func tagOf(p store.Partition) string {
	return strconv.Itoa([store.Partitions]int{
		1768, 20261, 18360, 41271, 3453, 11199, 29098, 8591, 265, 45842, 13409, 17891, 46093, 3635, 2912, 48623,
	}[p])
}

// keys names what a partition has in Redis. None of the keys is ever empty, since
// a Cluster serves a slot that is moving only where it finds all of them.
type keys struct {
	// records is a hash from a record's key to its version and value. The empty
	// field counts the partition's commits.
	records string
	// index is a sorted set of the records' keys, and of the empty one.
	index string
	// log is a list: the number of the last event trimmed, then the events.
	log string
	// recent is a sorted set of commit IDs, by the count at which each was applied.
	recent string
	// fence is where format 1 kept recent. After an upgrade it holds the format; see fenceSource.
	fence string
	// format holds the store's format, in the system partition.
	format string
	// channel is the prefix of the partition's pub/sub channels, to which a topic is added. It
	// includes the database number, because Redis shares channels among databases.
	channel string
}

func keysOf(t target, p store.Partition) keys {
	base := t.prefix + "{" + tagOf(p) + "}"
	return keys{
		records: base + "records", index: base + "index", log: base + "log", recent: base + "commits",
		fence: base + "recent", format: base + "format", channel: base + strconv.Itoa(t.db) + ":",
	}
}

const versionBytes = 8

func appendVersion(to []byte, v store.Version) []byte {
	return binary.BigEndian.AppendUint64(to, uint64(v))
}

// decode reads a field of the records hash.
func decode(key, stored string) store.Record {
	if key == "" || len(stored) < versionBytes {
		return store.Record{Key: key}
	}
	data := []byte(stored)
	return store.Record{Key: key, Version: store.Version(binary.BigEndian.Uint64(data)), Value: data[versionBytes:]}
}
