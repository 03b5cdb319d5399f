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

// sealKey is the record, in each partition, of how far it is sealed.
const sealKey = "audit/seal"

var (
	errForged = errors.New("the stored seal was not written by a gateway")
	// errStale means that the store changed under a step, which must start over.
	errStale = store.ErrConflict
)

// staleBackoff separates the tries of gateways that keep losing races with each other.
var staleBackoff = backoff.Policy{First: time.Millisecond, Max: 20 * time.Millisecond, Jitter: 1}

// ledger seals one partition. Each of its writes to the store is conditional on the
// seal that it read, and a group reaches the folder only after its tree is stored.
// So of two gateways that race, one does nothing.
type ledger struct {
	*Config
	partition store.Partition

	// turn guards the next three fields.
	turn   chan struct{}
	folder *archive.Folder
	// seal is the stored record at version. It is nil unless a review has found
	// that the folder holds its head, and nothing has failed since.
	seal    *recordv1.Seal
	version store.Version

	// What Status reports.
	archived, missing atomic.Uint64
	problem           atomic.Pointer[string]
}

// sealRound seals the events that are new in the store.
func (l *ledger) sealRound(ctx context.Context) error {
	return l.do(ctx, false, func() error { return l.extend(ctx) })
}

// trimRound seals, and then drops from the store the events that are past retention.
func (l *ledger) trimRound(ctx context.Context) error {
	return l.do(ctx, true, func() error {
		if err := l.extend(ctx); err != nil {
			return err
		}
		return l.trim(ctx)
	})
}

// folderRound only reconciles. It copies what other gateways have sealed into this gateway's folder.
func (l *ledger) folderRound(ctx context.Context) error {
	return l.do(ctx, true, func() error { return nil })
}

// do runs a step in its turn, after a review if one is asked for or needed. A step
// that loses a race, or finds a file damaged, runs again after another review.
func (l *ledger) do(ctx context.Context, review bool, step func() error) (err error) {
	select {
	case l.turn <- struct{}{}:
		defer func() { <-l.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	const tries = 20
	for try := range tries {
		if err = nil; review || l.seal == nil {
			err = l.review(ctx)
		}
		if err == nil {
			err = step()
		}
		if err != nil {
			l.seal = nil
		}
		if !errors.Is(err, errStale) && !errors.Is(err, archive.ErrDamaged) {
			break
		}
		if err := staleBackoff.Wait(ctx, try+1); err != nil {
			return err
		}
	}
	if errors.Is(err, errStale) {
		err = fault.Retry(fault.Unavailable, "other gateways keep sealing partition %d first; try again", l.partition)
	}
	if ctx.Err() == nil && (review || err != nil) {
		l.report(cmp.Or(err, l.folder.Damage()), err == nil)
	}
	return err
}

func (l *ledger) report(problem error, onlyDamage bool) {
	if problem == nil {
		l.problem.Store(nil)
		return
	}
	text := strings.ToValidUTF8(problem.Error(), "?")
	if before := l.problem.Swap(&text); onlyDamage && (before == nil || *before != text) {
		l.Logger.Error("a file of the audit folder is left out", "error", problem)
	}
}

// authority ties the seal's MAC to its partition.
func (l *ledger) authority() string { return fmt.Sprintf("%s/%d", sealKey, l.partition) }

// load returns the seal of an empty log if the record is absent or forged.
func (l *ledger) load(ctx context.Context) (*recordv1.Seal, store.Version, error) {
	records, err := l.Store.Get(ctx, l.partition, sealKey)
	if err != nil {
		return nil, 0, err
	}
	record, seal := records[0], new(recordv1.Seal)
	empty := &recordv1.Seal{Format: archive.Format, Head: archive.Empty(0)}
	if record.Version == 0 {
		return empty, 0, nil
	}
	if macrecord.Decode(l.Keys, l.authority(), record.Value, seal) != nil {
		return empty, record.Version, errForged
	}
	return seal, record.Version, archive.CheckFormat("audit log's stored seal", seal.GetFormat())
}

// save replaces the seal, along with whatever else the commit holds.
func (l *ledger) save(ctx context.Context, seal *recordv1.Seal, c store.Commit) error {
	value, err := macrecord.Encode(l.Keys, l.authority(), seal)
	if err != nil {
		return err
	}
	c.ID, c.Partition = store.NewVersion(), l.partition
	c.Checks, c.Writes = []store.Check{{Key: sealKey, Version: l.version}}, []store.Write{{Key: sealKey, Value: value}}
	if err := l.Store.Commit(ctx, c); err != nil {
		return err
	}
	l.seal, l.version = seal, c.ID
	return nil
}

func (l *ledger) bounds(ctx context.Context) (store.Log, error) {
	_, log, err := l.Store.Events(ctx, l.partition, 0, 1)
	return log, err
}

// holds reports whether the store's log still passes through the seal's head, as
// far as its last event shows.
func (l *ledger) holds(ctx context.Context, seal *recordv1.Seal) (bool, store.Log, error) {
	seq := seal.GetHead().GetSeq()
	events, log, err := l.Store.Events(ctx, l.partition, max(seq, 1)-1, 1)
	if len(events) > 0 && events[0].Seq == seq && !bytes.HasPrefix(archive.Leaf(events[0].Data), seal.GetLastMark()) {
		return false, log, err
	}
	return log.Trimmed <= seq && seq <= log.Head, log, err
}

// fetch reads a group's worth of events at most, and at least one.
func (l *ledger) fetch(ctx context.Context, after, through uint64) ([]store.Event, error) {
	events, _, err := l.Store.Events(ctx, l.partition, after, int(min(through-after, archive.CheckpointEvents)))
	if err == nil && (len(events) == 0 || events[0].Seq != after+1) {
		err = errStale
	}
	return events, err
}

// nextGroup adds the store's next events to a tree.
func (l *ledger) nextGroup(ctx context.Context, from *archive.Tree, through uint64) (archive.Group, error) {
	g := archive.Group{From: from}
	b, err := archive.Extend(from)
	if err != nil {
		return g, err
	}
	for through = min(through, from.GetSeq()+archive.CheckpointEvents); b.Seq() < through; {
		events, err := l.fetch(ctx, b.Seq(), through)
		if err != nil {
			return g, err
		}
		for _, e := range events {
			leaf, at := archive.Leaf(e.Data), audit.TimeOf(e.Data)
			b.Add(leaf)
			if len(g.Events) == 0 || at.Before(g.Oldest) {
				g.Oldest = at
			}
			if at.After(g.Newest) {
				g.Newest = at
			}
			g.Events, g.Marks = append(g.Events, e.Data), append(g.Marks, leaf[:archive.MarkBytes]...)
		}
	}
	g.To = b.Tree()
	return g, nil
}

// extend seals the events that the log has now. If there are none it writes nothing.
func (l *ledger) extend(ctx context.Context) error {
	records, err := l.Store.Get(ctx, l.partition, sealKey)
	if err != nil {
		return err
	}
	holds, log, err := l.holds(ctx, l.seal)
	if err != nil {
		return err
	}
	if records[0].Version != l.version || !holds {
		return errStale
	}
	if l.seal.GetHead().GetSeq() < log.Head && l.Store.Shared() {
		// A read can show events that a failover then drops, and the seal's commit would
		// pass on the new primary all the same. So they are made durable, and then read.
		confirm := store.Commit{ID: store.NewVersion(), Partition: l.partition, Checks: []store.Check{{Key: sealKey, Version: l.version}}}
		if err := l.Store.Commit(ctx, confirm); err != nil {
			return err
		}
	}
	for l.seal.GetHead().GetSeq() < log.Head {
		g, err := l.nextGroup(ctx, l.seal.GetHead(), log.Head)
		if err != nil {
			return err
		}
		seal := proto.CloneOf(l.seal)
		seal.Head, seal.LastMark, seal.SealedAt = g.To, g.Marks[len(g.Marks)-archive.MarkBytes:], timestamppb.Now()
		if err := l.save(ctx, seal, store.Commit{}); err != nil {
			return err
		}
		if err := l.folder.Append(g); err != nil {
			return err
		}
		l.archived.Store(g.To.GetSeq())
	}
	return nil
}

// settle seals up to now, whoever owns the partition, and returns what the folder
// then holds.
func (l *ledger) settle(ctx context.Context) (seal *recordv1.Seal, h *archive.History, err error) {
	err = l.do(ctx, true, func() error {
		if err := l.extend(ctx); err != nil {
			return err
		}
		seal = l.seal
		h, err = l.folder.History(seal.GetHead())
		return err
	})
	return seal, h, err
}

// trim drops from the store the events that are past retention, each once it has
// been read back from the folder and found to be what was sealed.
func (l *ledger) trim(ctx context.Context) error {
	oldest, log, err := l.Store.Events(ctx, l.partition, 0, 1)
	if err != nil || len(oldest) == 0 {
		return err
	}
	h, err := l.folder.History(l.seal.GetHead())
	if err != nil {
		return err
	}
	// An event is at least as old as its checkpoint, whatever a wrong clock wrote in it.
	before := func(t time.Time, p archive.Piece, event []byte) bool {
		return p.SealedAt().Before(t) || audit.TimeOf(event).Before(t)
	}
	cutoff := time.Now().Add(-l.Retention)
	// Letting a little gather saves reading the same file back at every review.
	if p, ok := archive.PieceWith(h.Line, log.Trimmed+1); !ok || !before(cutoff.Add(-l.Retention/100), p, oldest[0].Data) {
		return nil
	}
	for trimmed := log.Trimmed; ; {
		p, ok := archive.PieceWith(h.Line, trimmed+1)
		if !ok {
			return nil
		}
		var through *archive.Tree
		end, err := l.folder.Replay(p.Segment, func(b *archive.Builder, event []byte) error {
			if through == nil && b.Seq() >= trimmed && (b.Seq() == p.Through || !before(cutoff, p, event)) {
				through = b.Tree()
			}
			return nil
		})
		if through = cmp.Or(through, end); err != nil || through.GetSeq() == trimmed {
			return err
		}
		seal := proto.CloneOf(l.seal)
		seal.Trimmed, trimmed = through, through.GetSeq()
		if err := l.save(ctx, seal, store.Commit{TrimThrough: trimmed}); err != nil || trimmed < p.Through {
			return err
		}
	}
}
