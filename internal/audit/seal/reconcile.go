package seal

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strconv"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Why a log forked.
const (
	forkWentBack = "the store went back in time"
	forkChanged  = "sealed events were changed or removed in the store"
	forkUnsealed = "events were removed from the store before they were sealed"
	forkForged   = "the store's record of the seal was overwritten"
)

// reconciliation is one comparison of a partition's folder with the store. It edits a copy of the
// seal, and stores the copy only if the original is unchanged.
type reconciliation struct {
	*partitionSealer
	next    *recordv1.Seal
	log     store.Log
	history *archive.History
	changed bool
}

// reconcile copies into the folder every sealed event that the store has and the folder lacks. It also
// records a fork in the seal for each branch in the folder that the store has abandoned.
func (s *partitionSealer) reconcile(ctx context.Context) error {
	before, err := s.bounds(ctx)
	if err != nil {
		return err
	}
	// Events reach the folder after their seal is stored. Listing the folder before reading the seal
	// means that the folder is ahead only if the store really went back.
	if err := s.folder.Refresh(); err != nil {
		return err
	}
	seal, version, err := s.load(ctx)
	forged := errors.Is(err, errForged)
	if err != nil && !forged {
		return err
	}
	s.version = version
	r := &reconciliation{partitionSealer: s, next: seal}
	knownForks := len(seal.GetForks())
	if forged {
		r.noteFork(seal.GetHead(), forkForged)
	}
	if err := r.compare(ctx); err != nil {
		return err
	}
	if r.log.Trimmed != before.Trimmed {
		// Another gateway has trimmed meanwhile. If it shares this folder, it may have written
		// those events after the folder was listed, and they would wrongly count as missing.
		return errStale
	}
	if r.changed {
		err = r.commit(ctx, seal.GetForks()[knownForks:])
	} else {
		s.seal = seal
	}
	var missing uint64
	for _, gap := range r.history.Gaps {
		missing += gap.GetLast() - gap.GetFirst() + 1
	}
	s.archived.Store(seal.GetHead().GetSeq())
	s.missing.Store(missing)
	return err
}

func (r *reconciliation) compare(ctx context.Context) error {
	matches, log, err := r.logMatches(ctx, r.next)
	if err != nil {
		return err
	}
	r.log = log
	if err := r.loadHistory(); err != nil {
		return err
	}
	recovered, err := r.recoverHead(ctx)
	if err != nil {
		return err
	}
	if head := r.next.GetHead().GetSeq(); !matches && !recovered {
		reason := forkChanged
		if head < r.log.Trimmed {
			reason = forkUnsealed
		}
		if err := r.abandonHead(ctx, min(head, r.log.Head), reason); err != nil {
			return err
		}
	}
	// Extend the folder's history backwards, for as long as the store has earlier events.
	for r.history.Origin.GetSeq() > max(r.log.Trimmed, r.history.Origin.GetBase()) {
		origin := r.history.Origin
		filled, err := r.backfill(ctx, origin)
		if err == nil && !filled {
			err = r.abandonHead(ctx, origin.GetSeq(), forkChanged)
		}
		if err != nil {
			return err
		}
		if archive.Same(r.history.Origin, origin) {
			return errStale // Files were removed meanwhile.
		}
	}
	for _, run := range r.history.Runs {
		if r.history.Abandoned(run) && !r.hasFork(run.End()) {
			r.noteFork(run.End(), forkWentBack)
		}
	}
	return nil
}

func (r *reconciliation) loadHistory() (err error) {
	r.history, err = r.folder.History(r.next.GetHead())
	return err
}

func (r *reconciliation) moveHead(to *archive.Tree) error {
	r.next.Head = to
	r.next.LastMark = nil
	r.changed = true
	return r.loadHistory()
}

func (r *reconciliation) hasFork(t *archive.Tree) bool {
	return slices.ContainsFunc(r.next.GetForks(), func(f *recordv1.Fork) bool {
		return archive.Same(f.GetAbandoned(), t)
	})
}

func (r *reconciliation) noteFork(abandoned *archive.Tree, reason string) {
	fork := &recordv1.Fork{Abandoned: archive.Bare(abandoned), Reason: reason, NoticedAt: timestamppb.Now()}
	r.next.Forks = append(r.next.Forks, fork)
	r.changed = true
}

// recoverHead moves the head forward again if the store lost a newer seal but kept all the events that
// it covered. That is not a fork.
func (r *reconciliation) recoverHead(ctx context.Context) (recovered bool, err error) {
	for _, run := range r.history.Runs {
		from, end := r.next.GetHead(), run.End()
		if end.GetSeq() <= from.GetSeq() || end.GetSeq() > r.log.Head || r.hasFork(end) {
			continue
		}
		if from.GetSeq() < r.log.Trimmed && run.Start().GetSeq() == r.log.Trimmed {
			from = run.Start()
		} else if from.GetSeq() < r.log.Trimmed {
			p, ok := archive.PieceWith(run.Pieces, r.log.Trimmed)
			if !ok {
				continue
			}
			if from, err = r.folder.TreeAt(p.Segment, r.log.Trimmed); err != nil {
				return false, err
			}
		}
		reached, _, err := r.replay(ctx, from, end.GetSeq())
		if err != nil {
			return false, err
		}
		if archive.Same(reached, end) {
			if from.GetSeq() == r.log.Trimmed {
				r.next.Trimmed = from
			}
			if err := r.moveHead(reached); err != nil {
				return false, err
			}
			recovered = true
		}
	}
	return recovered, nil
}

// abandonHead records a fork, and moves the head back to the last tree, up to limit, on which the
// folder and the store agree.
func (r *reconciliation) abandonHead(ctx context.Context, limit uint64, reason string) error {
	to, err := r.commonTree(ctx, limit)
	if err != nil {
		return err
	}
	r.noteFork(r.next.GetHead(), reason)
	return r.moveHead(cmp.Or(to, r.trimmedTree(), archive.Empty(r.log.Trimmed)))
}

// trimmedTree returns the tree just before the store's oldest event, or nil if it is not known.
func (r *reconciliation) trimmedTree() *archive.Tree {
	if base := r.next.GetHead().GetBase(); r.log.Trimmed <= base && base <= r.log.Head {
		return archive.Empty(base)
	}
	if t := r.next.GetTrimmed(); t.GetSeq() == r.log.Trimmed {
		return t
	}
	return nil
}

// backfill copies events from the store to the folder, if they lead to the sealed tree. It tries the
// latest starting point first, to copy as little as possible.
func (r *reconciliation) backfill(ctx context.Context, sealed *archive.Tree) (filled bool, err error) {
	starts := []func() (*archive.Tree, error){
		func() (*archive.Tree, error) { return r.lastEnd(sealed.GetSeq()) },
		func() (*archive.Tree, error) { return r.commonTree(ctx, sealed.GetSeq()) },
		func() (*archive.Tree, error) { return r.trimmedTree(), nil },
	}
	for _, start := range starts {
		from, err := start()
		if err != nil {
			return false, err
		}
		if from == nil {
			continue
		}
		reached, roots, err := r.replay(ctx, from, sealed.GetSeq())
		if err != nil {
			return false, err
		}
		if archive.Same(reached, sealed) {
			return true, r.copy(ctx, from, sealed.GetSeq(), roots)
		}
	}
	return false, nil
}

// replay adds the store's events to a tree, and notes the root after each group.
func (r *reconciliation) replay(ctx context.Context, from *archive.Tree, through uint64) (*archive.Tree, [][]byte, error) {
	var roots [][]byte
	for from.GetSeq() < through {
		g, err := r.nextGroup(ctx, from, through)
		if err != nil {
			return nil, nil, err
		}
		from = g.To
		roots = append(roots, g.To.GetRoot())
	}
	return from, roots, nil
}

// copy reads the events that replay checked a second time, and signs them into the folder only if they
// still give the same roots.
func (r *reconciliation) copy(ctx context.Context, from *archive.Tree, through uint64, roots [][]byte) error {
	for _, root := range roots {
		g, err := r.nextGroup(ctx, from, through)
		if err != nil {
			return err
		}
		from = g.To
		if !bytes.Equal(from.GetRoot(), root) {
			return errStale
		}
		if err := r.appendToFolder(g); err != nil {
			return err
		}
	}
	return r.loadHistory()
}

// lastEnd returns the latest tree before seq at which a run of the folder ends, and from which the
// store can continue. It returns nil if there is none.
func (r *reconciliation) lastEnd(seq uint64) (*archive.Tree, error) {
	var last *archive.Piece
	for _, run := range r.history.Runs {
		p := &run.Pieces[len(run.Pieces)-1]
		usable := r.log.Trimmed <= p.Through && p.Through < seq && !r.hasFork(run.End())
		if usable && (last == nil || p.Through > last.Through) {
			last = p
		}
	}
	if last == nil {
		return nil, nil
	}
	return r.folder.TreeAt(last.Segment, last.Through)
}

// commonTree returns the folder's latest tree, up to limit, whose last events the store has too. It
// returns nil if there is none.
func (r *reconciliation) commonTree(ctx context.Context, limit uint64) (best *archive.Tree, _ error) {
	var pieces []archive.Piece
	for _, run := range r.history.Runs {
		pieces = append(pieces, run.Pieces...)
	}
	slices.SortStableFunc(pieces, func(a, b archive.Piece) int { return cmp.Compare(b.Through, a.Through) })
	for _, p := range pieces {
		if p.After >= limit || p.Through < r.log.Trimmed || best != nil && p.Through <= best.GetSeq() {
			continue
		}
		t, err := r.commonTreeIn(ctx, p.Segment, limit)
		if err != nil {
			return nil, err
		}
		if seq := t.GetSeq(); seq > p.Start.GetSeq() && seq >= r.log.Trimmed && seq > best.GetSeq() {
			best = t
		}
	}
	return best, nil
}

// commonTreeIn returns the tree just before the first event on which a segment and the store differ.
func (r *reconciliation) commonTreeIn(ctx context.Context, s *archive.Segment, limit uint64) (*archive.Tree, error) {
	var agreed *archive.Tree
	var stored []store.Event
	end, err := r.folder.Replay(s, func(b *archive.Builder, event []byte) (err error) {
		if agreed != nil || b.Seq() < min(r.log.Trimmed, limit) {
			return nil
		}
		if len(stored) == 0 && b.Seq() < limit {
			if stored, err = r.fetch(ctx, b.Seq(), limit); err != nil {
				return err
			}
		}
		if len(stored) == 0 || !bytes.Equal(stored[0].Data, event) {
			agreed = b.Tree()
		} else {
			stored = stored[1:]
		}
		return nil
	})
	return cmp.Or(agreed, end), err
}

// commit stores the edited seal, with an event for each new fork.
func (r *reconciliation) commit(ctx context.Context, forks []*recordv1.Fork) error {
	var c store.Commit
	for _, f := range forks {
		event, err := proto.Marshal(&apiv1.Event{
			Type: audit.LogForked, Time: f.GetNoticedAt(), TenantId: r.TenantID, Actor: audit.ByGateway,
			Details: map[string]string{
				"reason":         f.GetReason(),
				"abandoned_seq":  strconv.FormatUint(f.GetAbandoned().GetSeq(), 10),
				"abandoned_root": hex.EncodeToString(f.GetAbandoned().GetRoot()),
			},
		})
		if err != nil {
			return err
		}
		c.Events = append(c.Events, event)
	}
	if err := r.save(ctx, r.next, c); err != nil {
		return err
	}
	for _, f := range forks {
		r.Logger.Error("the audit log has forked, and the audit folder keeps both branches; "+
			"unless a failover or a restore explains it, check who can write to the store",
			"partition", r.partition, "reason", f.GetReason(), "sealed_through", f.GetAbandoned().GetSeq())
	}
	return nil
}
