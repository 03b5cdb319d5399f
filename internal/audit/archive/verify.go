package archive

import (
	"bufio"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// pendingEvents bounds the events that wait for a checkpoint. It leaves room for a
// few checkpoints to be lost.
const pendingEvents = 4 * CheckpointEvents

// OpenRoot refuses a root certificate that is not the pinned one.
func OpenRoot(der []byte, pin signing.Pin) (*x509.Certificate, error) {
	root, err := x509.ParseCertificate(der)
	if err != nil || root.CheckSignatureFrom(root) != nil {
		return nil, fault.New(fault.InvalidSignature,
			"the file's root certificate was edited or is missing; get the file again")
	}
	if signing.PinOf(root) != pin {
		return nil, fault.New(fault.InvalidSignature,
			"the file's root does not match the pin %.16s…: it is from another installation, or forged; check the pin", pin)
	}
	return root, nil
}

// Each receives every verified event of an export, with its partition and seq set. abandoned is true
// for an event on a branch that the log has abandoned.
type Each func(e *apiv1.Event, abandoned bool) error

// run is how far one of the manifest's runs has been read.
type run struct {
	*recordv1.Run
	partition uint32
	at        uint64
	// tree is nil after the first event that does not match. Later events are checked by their marks.
	tree *Builder
}

// entry is a line in a position where an event is expected.
type entry struct {
	line int
	leaf []byte
	// event is nil if the line does not decode as an event.
	event *apiv1.Event
}

type verifier struct {
	findings
	report  *apiv1.VerifyReport
	visit   Visitor
	claim   Claim
	runs    []*run
	current int
	pending []entry
	size    int // of pending
}

// Visitor follows the check of an export. Either field may be nil.
type Visitor struct {
	Event Each
	// Tree sees the tree after each event. The trees are known to be the signed ones only if the export is intact.
	Tree func(partition uint32, b *Builder)
}

// VerifyExport checks the lines after an export's heading.
func VerifyExport(lines *bufio.Scanner, pin signing.Pin, visit Visitor) (*apiv1.VerifyReport, Claim, error) {
	v := &verifier{report: &apiv1.VerifyReport{Kind: "export"}, visit: visit, claim: Claim{Trees: map[uint32][]*Tree{}}}
	report, err := v.verify(lines, pin)
	return report, v.claim, err
}

func (v *verifier) verify(lines *bufio.Scanner, pin signing.Pin) (*apiv1.VerifyReport, error) {
	number := 1
	next := func() (kind string, data []byte, ok bool) {
		for lines.Scan() {
			number++
			kind, data = ParseLine(lines.Bytes())
			if kind != "" || !blank(lines.Bytes()) {
				return kind, data, true
			}
		}
		return "", nil, false
	}
	manifest, err := v.open(next, pin)
	for {
		kind, data, ok := next()
		if !ok || manifest == nil || err != nil || v.full() {
			break
		}
		var c recordv1.Checkpoint
		switch {
		case kind == EventLine:
			v.hold(number, data)
		case kind != CheckpointLine:
			v.hold(number, lines.Bytes())
		case openCheckpoint(data, &c, v.claim.Bundle):
			err = v.checkpoint(number, &c)
		default:
			v.note(edited, "the checkpoint on line %d was edited, or a retired key signed it too late", number)
		}
	}
	switch {
	case errors.Is(lines.Err(), bufio.ErrTooLong):
		v.note(edited, "line %d is longer than any that a gateway writes, and nothing after it was checked", number+1)
	case lines.Err() != nil:
		return nil, fault.New(fault.InvalidArgs, "cannot read the export: %w", lines.Err())
	case manifest != nil && !v.full():
		v.end()
	}
	if err != nil {
		return nil, err
	}
	v.report.Findings = v.list()
	v.report.Intact = !slices.ContainsFunc(v.report.Findings, func(f *apiv1.Finding) bool {
		return f.GetKind() != unreadable
	})
	v.report.Findings = append(v.report.Findings, declared(manifest)...)
	v.report.Ok = len(v.report.Findings) == 0
	v.report.SignedAt = manifest.GetTime()
	return v.report, nil
}

// open reads the root, the trust bundle and the manifest. If one is not as it should be, it records a
// finding and returns no manifest.
func (v *verifier) open(next func() (string, []byte, bool), pin signing.Pin) (*recordv1.Manifest, error) {
	var parts [3][]byte
	for i, want := range []string{RootLine, BundleLine, ManifestLine} {
		kind, data, _ := next()
		if kind != want {
			if _, _, more := next(); more {
				v.note(edited, "the %s line was edited, moved or dropped, so nothing can be checked", want)
			} else {
				v.note(cutOff, "the file is cut off at its %s line, so nothing can be checked", want)
			}
			return nil, nil
		}
		parts[i] = data
	}
	root, err := OpenRoot(parts[0], pin)
	if err != nil {
		return nil, err
	}
	var signed agentv1.SignedBundle
	manifest := new(recordv1.Manifest)
	if proto.Unmarshal(parts[1], &signed) == nil {
		v.claim.Bundle, _ = signing.OpenBundle(&signed, root) // A bad bundle gives no keys, so the manifest fails below.
	}
	v.claim.Signer = OpenCurrent(ManifestLine, parts[2], manifest, v.claim.Bundle)
	if v.claim.Signer == nil {
		v.note(edited, "the trust bundle or the manifest was edited, so nothing can be checked")
		return nil, nil
	}
	for partition, p := range manifest.GetPartitions() {
		for _, r := range p.GetRuns() {
			tree, err := Extend(r.GetStart())
			if err != nil {
				return nil, fault.New(fault.InvalidArgs, "the manifest is signed but malformed: %w", err)
			}
			v.runs = append(v.runs, &run{Run: r, partition: uint32(partition), at: r.GetStart().GetSeq(), tree: tree})
			v.claim.Trees[uint32(partition)] = append(v.claim.Trees[uint32(partition)], r.GetEnd())
		}
	}
	return manifest, nil
}

func (v *verifier) hold(line int, data []byte) {
	if len(v.pending) == pendingEvents || v.size > 16*AuditLineBytes {
		v.addUnexpected(v.take()...)
	}
	e := entry{line: line, leaf: Leaf(data), event: new(apiv1.Event)}
	if proto.Unmarshal(data, e.event) != nil {
		e.event = nil
	}
	v.pending = append(v.pending, e)
	v.size += len(data)
}

func (v *verifier) take() []entry {
	entries := v.pending
	v.pending, v.size = nil, 0
	return entries
}

// runOf finds the run that a checkpoint continues. It tries the current and later runs before the
// earlier ones.
func (v *verifier) runOf(c *recordv1.Checkpoint) *run {
	for i := range v.runs {
		i = (v.current + i) % len(v.runs)
		r, t := v.runs[i], c.GetTree()
		sameLog := r.partition == c.GetPartition() && r.GetEnd().GetBase() == t.GetBase()
		if sameLog && r.at < t.GetSeq() && t.GetSeq() <= r.GetEnd().GetSeq() {
			if i < v.current {
				v.span(reordered, r.partition, r.at+1, t.GetSeq())
			}
			v.current = i
			return r
		}
	}
	return nil
}

func (v *verifier) checkpoint(line int, c *recordv1.Checkpoint) error {
	seq, marks := c.GetTree().GetSeq(), c.GetMarks()
	count := uint64(len(marks) / MarkBytes)
	r := v.runOf(c)
	if r == nil || count == 0 || count > seq {
		if entries := v.take(); !v.markMoved(c.GetPartition(), seq-count+1, seq) {
			v.addUnexpected(entries...)
			v.note(added, "the checkpoint on line %d is a repeat, or from another export", line)
		}
		return nil
	}
	entries := v.take()
	first := max(seq-count, r.at) + 1
	marks = marks[len(marks)-int(seq-first+1)*MarkBytes:]
	whole := r.tree != nil && uint64(len(entries)) == seq-r.at
	if whole {
		for _, e := range entries {
			r.tree.Add(e.leaf)
			if v.visit.Tree != nil {
				v.visit.Tree(r.partition, r.tree)
			}
		}
		whole = Same(r.tree.Tree(), c.GetTree())
	}
	after := r.at
	linked := r.tree != nil
	r.at = seq
	if seq == r.GetEnd().GetSeq() && !Same(c.GetTree(), r.GetEnd()) {
		v.note(edited, "partition %d does not end in the history that the manifest names", r.partition)
		return nil
	}
	if whole {
		if first > after+1 {
			v.note(dropped, "a checkpoint before line %d was dropped", line)
		}
		for i, e := range entries {
			if err := v.accept(r, after+1+uint64(i), e); err != nil {
				return err
			}
		}
		return nil
	}
	r.tree = nil
	if first > after+1 {
		// The checkpoint of the earlier events is gone, so their lines cannot be checked.
		v.span(dropped, r.partition, after+1, first-1)
		entries = entries[max(0, len(entries)-int(seq-first+1)):]
	}
	before := v.count()
	seqs := v.compare(r.partition, first, marks, entries)
	if linked && first == after+1 && v.count() == before {
		v.note(edited, "the events before line %d are from another branch of partition %d", line, r.partition)
		return nil
	}
	for i, e := range entries {
		if seqs[i] != 0 {
			if err := v.accept(r, seqs[i], e); err != nil {
				return err
			}
		}
	}
	return nil
}

func (v *verifier) accept(r *run, seq uint64, e entry) error {
	if e.event == nil {
		v.span(unreadable, r.partition, seq, seq)
		return nil
	}
	v.report.Events++
	if v.visit.Event == nil {
		return nil
	}
	e.event.Partition, e.event.Seq = r.partition, seq
	e.event.Cursor = ""
	return v.visit.Event(e.event, seq > r.GetKept())
}

// end accounts for the runs that the file did not finish.
func (v *verifier) end() {
	cut := false
	for i, r := range v.runs {
		if r.at == r.GetEnd().GetSeq() {
			continue
		}
		kind := dropped
		if i >= v.current {
			kind = cutOff
			cut = true
		}
		v.span(kind, r.partition, r.at+1, r.GetEnd().GetSeq())
	}
	if !cut {
		v.addUnexpected(v.take()...)
	}
}

// declared lists the forks and gaps that the gateway itself reported in the manifest.
func declared(manifest *recordv1.Manifest) (list []*apiv1.Finding) {
	for partition, p := range manifest.GetPartitions() {
		add := func(kind apiv1.FindingKind, first, last uint64, format string, args ...any) {
			list = append(list, &apiv1.Finding{
				Kind: kind, Partition: uint32(partition), First: first, Last: last,
				Message: fmt.Sprintf("partition %d", partition) + fmt.Sprintf(format, args...),
			})
		}
		forks := slices.Clone(p.GetForks())
		for _, r := range p.GetRuns() {
			if first, last := r.GetKept()+1, r.GetEnd().GetSeq(); first <= last {
				reason := "the store left a sealed history"
				i := slices.IndexFunc(forks, func(f *recordv1.Fork) bool { return Same(f.GetAbandoned(), r.GetEnd()) })
				if i >= 0 {
					reason = describeFork(forks[i])
					forks = slices.Delete(forks, i, i+1)
				}
				add(forked, first, last,
					" forked after event %d: %s; the file has both branches, and the abandoned one holds %s",
					first-1, reason, events(first, last))
			}
		}
		for _, f := range forks {
			add(forked, 0, 0,
				" forked when it was sealed through event %d: %s; any abandoned branch is in another gateway's audit folder",
				f.GetAbandoned().GetSeq(), describeFork(f))
		}
		for _, gap := range p.GetGaps() {
			add(missing, gap.GetFirst(), gap.GetLast(),
				": the gateway's audit folder lacks %s; copy in the files of another gateway or of a backup, and export again",
				events(gap.GetFirst(), gap.GetLast()))
		}
	}
	return list
}

func describeFork(f *recordv1.Fork) string {
	return fmt.Sprintf("%s (noticed at %s)", f.GetReason(), f.GetNoticedAt().AsTime().Format("2006-01-02 15:04:05 MST"))
}
