package boltstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	bolt "go.etcd.io/bbolt"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore/pages"
	"github.com/yakgate/yakgate/internal/store/internal/crc"
)

// inspect refuses an existing file that is damaged, newer or not a store. It does not change the file.
// It checks which records the file has, and leaves their values to their own checksums.
func (s *Store) inspect() error {
	// The lock lets a process that is just ending finish its changes first.
	lock, err := bolt.Open(s.path, 0, &bolt.Options{ReadOnly: true, Timeout: lockWait})
	if err != nil {
		return err
	}
	defer lock.Close()
	found, err := s.survey()
	if err == nil && len(found.problems) > 0 {
		return s.damaged(strings.Join(found.problems[:min(len(found.problems), 3)], "; "))
	}
	return err
}

// walk visits each entry of the file that can be read.
func (s *Store) walk(visit func(pages.Entry) error) (problems []string, err error) {
	file, err := os.Open(s.path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	problems, err = pages.Walk(file, info.Size(), visit)
	if errors.Is(err, pages.ErrNoHeader) {
		return nil, s.damaged(err)
	}
	return problems, err
}

// survey is what one walk has found in a file.
type survey struct {
	problems []string
	// buckets counts the outermost buckets, and ours counts those of them that a store has.
	buckets, ours int
	format        string
	// summary is nil if the file has none that can be read.
	summary    *summary
	partitions [store.Partitions]surveyed
	// lastGroup is the WAL's counter.
	lastGroup uint64
	groups    []walGroup
}

type surveyed struct {
	// In tally.Log, Trimmed is worked out from the count of events.
	tally
	events, firstEvent, lastEvent uint64
}

// walGroup is a group of commits as it is stored.
type walGroup struct {
	number       uint64
	commits, sum []byte
}

// survey reads the whole file. Its error means that the file is not a store that this program can use.
func (s *Store) survey() (*survey, error) {
	found := new(survey)
	problems, err := s.walk(func(e pages.Entry) error {
		found.add(e)
		return nil
	})
	if err != nil {
		return nil, err
	}
	found.problems = append(problems, found.problems...)
	format, _ := strconv.Atoi(found.format)
	switch {
	case found.buckets == 0 && len(problems) == 0:
		return found, nil // A crash came between creating the file and its first commit.
	case found.ours == 0 && len(problems) == 0:
		return nil, fault.New(fault.InvalidArgs, "%s is another program's database; choose another data folder", s.path)
	case found.summary != nil && found.summary.Format != uint64(format), format < 1:
		found.note("its format number is damaged")
	case format > store.Format:
		return nil, fault.New(fault.UnsupportedVersion,
			"%s has format %d, and this yakgate reads format %d at most; upgrade yakgate", s.path, format, store.Format)
	}
	found.compare()
	return found, nil
}

func (found *survey) note(format string, args ...any) {
	found.problems = append(found.problems, fmt.Sprintf(format, args...))
}

// bucketOf says whether a name is that of a partition's bucket, and of which.
func bucketOf(name string) (records, events bool, p store.Partition) {
	if len(name) != 2 || name[1] >= store.Partitions {
		return false, false, 0
	}
	p = store.Partition(name[1])
	return name == string(recordsOf(p)), name == string(eventsOf(p)), p
}

// numberOf reads a key that seqKey made. It returns 0 for any other key.
func numberOf(key []byte) uint64 {
	if len(key) != len(seqKey(0)) {
		return 0
	}
	return binary.BigEndian.Uint64(key)
}

func (found *survey) add(e pages.Entry) {
	if len(e.Path) == 0 {
		found.addBucket(e)
		return
	}
	records, events, p := bucketOf(e.Path[0])
	part, key := &found.partitions[p], string(e.Key)
	switch {
	case records && !e.Bucket && len(e.Value) >= versionBytes:
		part.add(e.Key, e.Value)
	case events && !e.Bucket && numberOf(e.Key) != 0:
		if part.events == 0 {
			part.firstEvent = numberOf(e.Key)
		}
		part.events++
		part.lastEvent = numberOf(e.Key)
		part.Log.Trimmed = part.Log.Head - min(part.events, part.Log.Head)
	case e.Path[0] == metaBucket && key == formatKey:
		found.format = string(e.Value)
	case e.Path[0] == metaBucket && key == summaryKey:
		found.summary, _ = decodeSummary(bytes.Clone(e.Value)) // compare notes that it is nil.
	case e.Path[0] == walBucket && len(e.Path) == 1:
		found.groups = append(found.groups, walGroup{number: numberOf(e.Key)})
	case e.Path[0] == walBucket && key == groupSumKey:
		found.groups[len(found.groups)-1].sum = bytes.Clone(e.Value)
	case e.Path[0] == walBucket && key == groupKey:
		found.groups[len(found.groups)-1].commits = bytes.Clone(e.Value)
	}
}

func (found *survey) addBucket(e pages.Entry) {
	found.buckets++
	name := string(e.Key)
	records, events, p := bucketOf(name)
	switch {
	case !e.Bucket:
		return
	case events:
		found.partitions[p].Log = store.Log{Trimmed: e.Sequence, Head: e.Sequence}
	case name == walBucket:
		found.lastGroup = e.Sequence
	case !records && name != metaBucket:
		return
	}
	found.ours++
}

// compare notes where the file's contents differ from its summary, or from each other.
func (found *survey) compare() {
	if want := 2*store.Partitions + 2; found.ours != want {
		found.note("it has %d of its %d buckets", found.ours, want)
	}
	for p, part := range found.partitions {
		if part.events > 0 && (part.firstEvent != part.Log.Trimmed+1 || part.lastEvent != part.Log.Head) {
			found.note("the events of partition %d are numbered wrongly", p)
		}
	}
	for i, g := range found.groups {
		if _, err := g.decode(); err != nil || g.number != found.lastGroup-uint64(len(found.groups)-1-i) {
			found.note("group %d of its write-ahead log is damaged", g.number)
		}
	}
	sum := found.summary
	if sum == nil {
		if found.format != "1" {
			found.note("%v", errDamagedSummary)
		}
		return
	}
	if want := found.lastGroup - sum.Checkpointed; uint64(len(found.groups)) != want {
		found.note("its write-ahead log has %d of %d groups, so the latest changes may be lost", len(found.groups), want)
	}
	for p, want := range sum.Partitions {
		got := found.partitions[p]
		if got.Records != want.Records {
			found.note("partition %d has %d records, and should have %d", p, got.Records, want.Records)
		} else if got.Digest != want.Digest {
			found.note("the key or the version of a record in partition %d has changed", p)
		}
		if got.Log != want.Log {
			found.note("partition %d has %d events, and should have events %d to %d",
				p, got.events, want.Log.Trimmed+1, want.Log.Head)
		}
	}
}

// decode checks a group's checksum, and returns its commits. Format 1 kept no checksum.
func (g walGroup) decode() ([]store.Commit, error) {
	if len(g.commits) == 0 && g.sum == nil || g.sum != nil && !bytes.Equal(g.sum, groupSum(g.commits)) {
		return nil, errMalformedGroup
	}
	return decodeGroup(g.commits)
}

func groupSum(commits []byte) []byte { return crc.Append(nil, crc.Sum(0, commits)) }
