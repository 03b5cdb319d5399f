package seal

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// sealKey is the key, in each partition, of the recordv1.Seal that says how far the partition is
// sealed. The comments call that record the seal.
const sealKey = "audit/seal"

var (
	errForged = errors.New("the stored seal was not written by a gateway")
	// errStale means that the store changed under a step, which must start over.
	errStale = store.ErrConflict
)

// staleBackoff separates the tries of gateways that keep losing races with each other.
var staleBackoff = backoff.Policy{First: time.Millisecond, Max: 20 * time.Millisecond, Jitter: 1}

// partitionSealer seals one partition. Each of its commits checks the version of the seal that it
// read, and it writes events to the folder only after their tree is in the store. So when two gateways
// race, the loser changes nothing.
type partitionSealer struct {
	*Config
	partition store.Partition

	// lock guards the next three fields. It is a channel so that a waiter can give up.
	lock   chan struct{}
	folder *archive.Folder
	// seal is the stored record at version. It is set once reconcile has found the seal's head in the
	// folder, and any failure resets it to nil.
	seal    *recordv1.Seal
	version store.Version

	demand demand

	// The fields below are for Status, which does not take the lock.
	archived, missing atomic.Uint64
	problem           atomic.Pointer[string]
}

// sealRound seals the events that are new in the store.
func (s *partitionSealer) sealRound(ctx context.Context) error {
	return s.withLock(ctx, false, func() error { return s.extend(ctx) })
}

// trimRound seals, and then drops from the store the events that are past retention.
func (s *partitionSealer) trimRound(ctx context.Context) error {
	return s.withLock(ctx, true, func() error {
		if err := s.extend(ctx); err != nil {
			return err
		}
		return s.trim(ctx)
	})
}

// folderRound only reconciles. It copies what other gateways have sealed into this gateway's folder.
func (s *partitionSealer) folderRound(ctx context.Context) error {
	return s.withLock(ctx, true, func() error { return nil })
}

// withLock runs a step under the partition's lock. It reconciles first if the caller asks for
// that, or if the seal is not known. When the step loses a race or finds a damaged file,
// withLock reconciles and runs the step again.
func (s *partitionSealer) withLock(ctx context.Context, reconcile bool, step func() error) (err error) {
	select {
	case s.lock <- struct{}{}:
		defer func() { <-s.lock }()
	case <-ctx.Done():
		return ctx.Err()
	}
	const tries = 20
	for try := range tries {
		err = nil
		if reconcile || s.seal == nil {
			err = s.reconcile(ctx)
		}
		if err == nil {
			err = step()
		}
		if err != nil {
			s.seal = nil
		}
		if !errors.Is(err, errStale) && !errors.Is(err, archive.ErrDamaged) {
			break
		}
		if err := staleBackoff.Wait(ctx, try+1); err != nil {
			return err
		}
	}
	if errors.Is(err, errStale) {
		err = fault.Retry(fault.Unavailable, "other gateways keep sealing partition %d first; try again", s.partition)
	}
	if ctx.Err() == nil && (reconcile || err != nil) {
		s.setProblem(err)
	}
	return err
}

// setProblem gives Status a step's failure or, if there was none, any damage in the folder. It
// logs damage that is new, because no caller gets an error for that.
func (s *partitionSealer) setProblem(failure error) {
	problem := cmp.Or(failure, s.folder.Damage())
	if problem == nil {
		s.problem.Store(nil)
		return
	}
	text := strings.ToValidUTF8(problem.Error(), "?")
	before := s.problem.Swap(&text)
	if failure == nil && (before == nil || *before != text) {
		s.Logger.Error("ignoring a damaged file in the audit folder", "error", problem)
	}
}

// macKey is the key that the seal's MAC covers. It names the partition, so that a seal cannot be
// copied to another one.
func macKey(p store.Partition) string { return fmt.Sprintf("%s/%d", sealKey, p) }

// load reads the seal. If the record is absent or forged, it returns the seal of an empty log.
func (s *partitionSealer) load(ctx context.Context) (*recordv1.Seal, store.Version, error) {
	records, err := s.Store.Get(ctx, s.partition, sealKey)
	if err != nil {
		return nil, 0, err
	}
	record := records[0]
	empty := &recordv1.Seal{Format: archive.Format, Head: archive.Empty(0)}
	if record.Version == 0 {
		return empty, 0, nil
	}
	seal := new(recordv1.Seal)
	if macrecord.Decode(s.Keys, macKey(s.partition), record.Value, seal) != nil {
		return empty, record.Version, errForged
	}
	return seal, record.Version, archive.CheckFormat("audit log's stored seal", seal.GetFormat())
}

// save adds the new seal to a commit, and applies the commit if the stored seal is unchanged.
func (s *partitionSealer) save(ctx context.Context, seal *recordv1.Seal, c store.Commit) error {
	value, err := macrecord.Encode(s.Keys, macKey(s.partition), seal)
	if err != nil {
		return err
	}
	c.ID = store.NewVersion()
	c.Partition = s.partition
	c.Checks = []store.Check{{Key: sealKey, Version: s.version}}
	c.Writes = []store.Write{{Key: sealKey, Value: value}}
	if err := s.Store.Commit(store.WithReserve(ctx), c); err != nil {
		return err
	}
	s.seal, s.version = seal, c.ID
	return nil
}

func (s *partitionSealer) bounds(ctx context.Context) (store.Log, error) {
	_, log, err := s.Store.Events(ctx, s.partition, 0, 1)
	return log, err
}

// logMatches reports whether the store's log still reaches the seal's head. Of the sealed events it
// compares only the last one.
func (s *partitionSealer) logMatches(ctx context.Context, seal *recordv1.Seal) (bool, store.Log, error) {
	seq := seal.GetHead().GetSeq()
	events, log, err := s.Store.Events(ctx, s.partition, max(seq, 1)-1, 1)
	if len(events) > 0 && events[0].Seq == seq && !bytes.HasPrefix(archive.Leaf(events[0].Data), seal.GetLastMark()) {
		return false, log, err
	}
	return log.Trimmed <= seq && seq <= log.Head, log, err
}

// fetch reads the events that follow after: at least one, and at most as many as a checkpoint covers.
func (s *partitionSealer) fetch(ctx context.Context, after, through uint64) ([]store.Event, error) {
	events, _, err := s.Store.Events(ctx, s.partition, after, int(min(through-after, archive.CheckpointEvents)))
	if err == nil && (len(events) == 0 || events[0].Seq != after+1) {
		err = errStale
	}
	return events, err
}

// nextGroup adds the store's next events to a tree.
func (s *partitionSealer) nextGroup(ctx context.Context, from *archive.Tree, through uint64) (archive.Group, error) {
	g := archive.Group{From: from}
	b, err := archive.Extend(from)
	if err != nil {
		return g, err
	}
	through = min(through, from.GetSeq()+archive.CheckpointEvents)
	for b.Seq() < through {
		events, err := s.fetch(ctx, b.Seq(), through)
		if err != nil {
			return g, err
		}
		for _, e := range events {
			leaf := archive.Leaf(e.Data)
			b.Add(leaf)
			at := audit.TimeOf(e.Data)
			if len(g.Events) == 0 || at.Before(g.Oldest) {
				g.Oldest = at
			}
			if at.After(g.Newest) {
				g.Newest = at
			}
			g.Events = append(g.Events, e.Data)
			g.Marks = append(g.Marks, leaf[:archive.MarkBytes]...)
		}
	}
	g.To = b.Tree()
	return g, nil
}

// extend seals the events that the log has now. If there are none it writes nothing.
func (s *partitionSealer) extend(ctx context.Context) error {
	records, err := s.Store.Get(ctx, s.partition, sealKey)
	if err != nil {
		return err
	}
	matches, log, err := s.logMatches(ctx, s.seal)
	if err != nil {
		return err
	}
	if records[0].Version != s.version || !matches {
		return errStale
	}
	if s.seal.GetHead().GetSeq() < log.Head && s.Store.Shared() {
		// A read can show events that a failover then drops, and the seal's commit would still pass on
		// the new primary. This empty commit makes the events durable before they are read.
		confirm := store.Commit{
			ID: store.NewVersion(), Partition: s.partition,
			Checks: []store.Check{{Key: sealKey, Version: s.version}},
		}
		if err := s.Store.Commit(ctx, confirm); err != nil {
			return err
		}
	}
	for s.seal.GetHead().GetSeq() < log.Head {
		g, err := s.nextGroup(ctx, s.seal.GetHead(), log.Head)
		if err != nil {
			return err
		}
		seal := proto.CloneOf(s.seal)
		seal.Head = g.To
		seal.LastMark = g.Marks[len(g.Marks)-archive.MarkBytes:]
		seal.SealedAt = timestamppb.Now()
		if err := s.save(ctx, seal, store.Commit{}); err != nil {
			return err
		}
		if err := s.appendToFolder(g); err != nil {
			return err
		}
		s.archived.Store(g.To.GetSeq())
	}
	return nil
}

// appendToFolder writes a group to the folder, and takes room from the reserve if the disk is full.
func (s *partitionSealer) appendToFolder(g archive.Group) error {
	return s.Reserve.Do(func() error { return s.folder.Append(g) })
}

// trim drops from the store the events that are past retention. It first reads each one back from the
// folder, and checks that it is what was sealed.
func (s *partitionSealer) trim(ctx context.Context) error {
	oldest, log, err := s.Store.Events(ctx, s.partition, 0, 1)
	if err != nil || len(oldest) == 0 {
		return err
	}
	h, err := s.folder.History(s.seal.GetHead())
	if err != nil {
		return err
	}
	// An event is at least as old as its checkpoint, whatever a wrong clock wrote in it.
	before := func(t time.Time, p archive.Piece, event []byte) bool {
		return p.SealedAt().Before(t) || audit.TimeOf(event).Before(t)
	}
	cutoff := time.Now().Add(-s.Retention)
	// Wait until the oldest event is 1% past retention, so that not every round reads the same file
	// back.
	first, ok := archive.PieceWith(h.Lineage, log.Trimmed+1)
	if !ok || !before(cutoff.Add(-s.Retention/100), first, oldest[0].Data) {
		return nil
	}
	for trimmed := log.Trimmed; ; {
		p, ok := archive.PieceWith(h.Lineage, trimmed+1)
		if !ok {
			return nil
		}
		var through *archive.Tree
		end, err := s.folder.Replay(p.Segment, func(b *archive.Builder, event []byte) error {
			if through == nil && b.Seq() >= trimmed && (b.Seq() == p.Through || !before(cutoff, p, event)) {
				through = b.Tree()
			}
			return nil
		})
		through = cmp.Or(through, end)
		if err != nil || through.GetSeq() == trimmed {
			return err
		}
		seal := proto.CloneOf(s.seal)
		seal.Trimmed = through
		trimmed = through.GetSeq()
		if err := s.save(ctx, seal, store.Commit{TrimThrough: trimmed}); err != nil || trimmed < p.Through {
			return err
		}
	}
}
