package store

import (
	"github.com/yakgate/yakgate/internal/base/fault"
)

// highestSeq keeps event numbers exact in a store that counts in floating point.
const highestSeq = 1 << 52

// Validate refuses a partition that does not exist.
func (p Partition) Validate() error {
	if p >= Partitions {
		return fault.New(fault.InvalidArgs, "there is no partition %d; a store has %d", p, Partitions)
	}
	return nil
}

// Validate refuses a commit that no store may apply.
func (c Commit) Validate() error {
	if c.ID == 0 {
		return fault.New(fault.InvalidArgs, "a commit needs an ID; take one from NewVersion")
	}
	if c.TrimThrough > highestSeq {
		return fault.New(fault.InvalidArgs, "event number %d is past the highest, %d", c.TrimThrough, uint64(highestSeq))
	}
	for _, w := range c.Writes {
		if w.Key == "" || len(w.Key) > KeyBytes {
			return fault.New(fault.InvalidArgs, "a key must have 1 to %d bytes, and %.40q has %d", KeyBytes, w.Key, len(w.Key))
		}
	}
	if size := c.Bytes(); size > CommitBytes {
		return fault.New(fault.LimitExceeded, "a commit may hold %d bytes, and this one has %d; split it", CommitBytes, size)
	}
	return c.Partition.Validate()
}

// Bytes is the size of the commit's keys, values and events.
func (c Commit) Bytes() (size int) {
	for _, w := range c.Writes {
		size += len(w.Key) + len(w.Value)
	}
	for _, event := range c.Events {
		size += len(event)
	}
	return size
}

// Changes reports whether the commit does more than check and hint.
func (c Commit) Changes() bool { return len(c.Writes) > 0 || len(c.Events) > 0 || c.TrimThrough > 0 }

// Validate refuses a range without a limit.
func (r Range) Validate() error {
	if r.Limit <= 0 {
		return fault.New(fault.InvalidArgs, "a range needs a positive limit, not %d", r.Limit)
	}
	return nil
}

// Bounds returns the lowest key that can be in the range, and the lowest key above the range. An empty
// end means that the range has no upper bound.
func (r Range) Bounds() (start, end string) {
	start = max(r.Prefix, r.After+"\x00")
	for i := len(r.Prefix) - 1; i >= 0 && end == ""; i-- {
		if r.Prefix[i] != 0xff {
			end = r.Prefix[:i] + string([]byte{r.Prefix[i] + 1})
		}
	}
	if r.Before != "" && (end == "" || r.Before < end) {
		end = r.Before
	}
	return start, end
}
