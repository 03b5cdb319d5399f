package seal

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	offline "github.com/yakgate/yakgate/signing/receipt"
)

// Receipt proves who ordered a job that has ended, what its agent answered, and that both are in the
// log. It reveals no other event, only hashes of subtrees.
func (s *Sealer) Receipt(ctx context.Context, record *recordv1.Job) ([]byte, error) {
	job := record.GetJob()
	keys := s.config.Keys
	id, err := uuid.Parse(job.GetId())
	if err != nil {
		return nil, fault.Field("id", "%.64q is not a job's ID", job.GetId())
	}
	if record.GetTransient() {
		return nil, remedy.JobTransient.Of(fault.New(fault.WrongState, "job %s is transient, so it has no receipt", id))
	}
	if record.GetOrder() == nil {
		return nil, fault.New(fault.WrongState,
			"the record of job %s was damaged, so it has no receipt; an export of the audit log has its events", id)
	}
	if record.GetAgentCertificateId() != nil && record.GetAgentCertificate() == nil {
		return nil, fault.New(fault.WrongState, "the store has lost the certificate with which job %s was answered, "+
			"so it has no receipt; if the agent still has that certificate, enqueue a job for it and try again", id)
	}
	if !jobs.Ended(job.GetState()) {
		return nil, remedy.JobNotEnded.Of(fault.New(fault.WrongState, "job %s has not ended, so it has no receipt yet", id))
	}
	partition := store.PartitionOfShard(id[0])
	_, history, err := s.partitions[partition].sealNow(ctx)
	if err != nil {
		return nil, err
	}
	receipt := &recordv1.Receipt{
		YakgateReceipt: archive.Format, Root: keys.Root().Raw, Bundle: keys.Bundle(), Order: record.GetOrder(),
	}
	if record.GetAnswer() != nil {
		// The certificate's CA may be retired, and then only a gateway can check the certificate.
		if _, _, err := keys.VerifyAgent(record.GetAgentCertificate()); err != nil {
			return nil, altered(job, err.Error())
		}
		receipt.Answer, receipt.AgentCertificate = record.GetAnswer(), record.GetAgentCertificate()
	}
	receipt.Events, err = findEvents(ctx, history.Lineage, record)
	if err != nil {
		return nil, err
	}
	tree, err := archive.Prove(history.Lineage, receipt.Events)
	if err != nil {
		return nil, err
	}
	checkpoint := &recordv1.Checkpoint{
		Partition: uint32(partition), Tree: tree, Time: timestamppb.Now(), ReceiptSha256: archive.ReceiptHash(receipt),
	}
	receipt.Checkpoint, err = archive.Sign(keys.AuditKey(), archive.CheckpointLine, checkpoint)
	if err != nil {
		return nil, err
	}
	compact, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(receipt)
	var text bytes.Buffer
	if err = cmp.Or(err, json.Indent(&text, compact, "", "  ")); err != nil {
		return nil, fmt.Errorf("encoding the receipt: %w", err)
	}
	// The job's record comes from the store, so check the receipt as its reader will.
	report, err := offline.Verify(bytes.NewReader(compact), keys.Pin())
	if err != nil {
		return nil, err
	}
	if !report.GetOk() {
		return nil, altered(job, report.GetFindings()[0].GetMessage())
	}
	return append(text.Bytes(), '\n'), nil
}

// altered is the error for a job record that no gateway can have written.
func altered(job *apiv1.Job, flaw string) error {
	return fault.New(fault.InvalidSignature,
		"a receipt made from the stored record of job %s would not verify (%s); check who can write to the store",
		job.GetId(), flaw)
}

// jobEvents gathers the events that a receipt shows.
type jobEvents struct {
	filter                audit.Filter
	state                 apiv1.JobState
	orderHash, answerHash string
	enqueue, answer, end  *recordv1.ProvenEvent
}

func (j *jobEvents) add(seq uint64, data []byte) {
	e := j.filter.Match(data)
	if e == nil {
		return
	}
	proven := &recordv1.ProvenEvent{Seq: seq, Event: data}
	switch e.GetType() {
	case audit.JobEnqueued:
		// An idempotency key that is reused after its retention gives the same job ID, so the order
		// must match too.
		if e.GetDetails()[audit.OrderHash] == j.orderHash && seq > j.enqueue.GetSeq() {
			j.enqueue = proven
		}
	case audit.CommandLog, audit.CommandProgress:
		return
	}
	if j.answerHash != "" && e.GetDetails()[audit.AnswerHash] == j.answerHash && seq > j.answer.GetSeq() {
		j.answer = proven
	}
	if e.GetJobState() == j.state && seq > j.end.GetSeq() {
		j.end = proven
	}
}

func (j *jobEvents) complete() bool {
	return j.enqueue != nil && j.end.GetSeq() >= j.enqueue.GetSeq() && (j.answerHash == "" || j.answer != nil)
}

// findEvents returns the events for a job's receipt. It first reads the files that cover the times at
// which the job was created and finished. Only if that is not enough does it read the other files of
// the job's lifetime.
func findEvents(ctx context.Context, lineage []archive.Piece, record *recordv1.Job) ([]*recordv1.ProvenEvent, error) {
	job := record.GetJob()
	j := &jobEvents{
		filter:    audit.Filter{TenantID: job.GetTenantId(), JobID: job.GetId()},
		state:     job.GetState(),
		orderHash: archive.HexHash(record.GetOrder().GetOrder()),
	}
	if record.GetAnswer() != nil {
		j.answerHash = archive.HexHash(record.GetAnswer().GetMessage())
	}
	created, finished := job.GetCreatedAt().AsTime(), time.Now()
	if job.GetFinishedAt() != nil {
		finished = job.GetFinishedAt().AsTime()
	}
	periods := [][2]time.Time{
		{created, created},
		{finished, finished},
		{created.Add(-wirelimit.ClockSkew), finished.Add(wirelimit.ClockSkew)},
	}
	read := make([]bool, len(lineage))
	for _, period := range periods {
		for i, p := range lineage {
			if read[i] || j.complete() || !p.Overlaps(period[0], period[1]) {
				continue
			}
			read[i] = true
			_, err := p.Replay(func(b *archive.Builder, event []byte) error {
				if p.After <= b.Seq() && b.Seq() < p.Through {
					j.add(b.Seq()+1, event)
				}
				return nil
			})
			if err = cmp.Or(err, ctx.Err()); err != nil {
				return nil, err
			}
		}
	}
	if !j.complete() {
		return nil, remedy.EventsMissing.Of(fault.New(fault.NotFound,
			"this gateway's sealed log has no events that match the record of job %s: "+
				"its audit folder lacks them, or its record was changed in the store",
			job.GetId()))
	}
	events := []*recordv1.ProvenEvent{j.enqueue, cmp.Or(j.answer, j.end), j.end}
	slices.SortFunc(events, func(a, b *recordv1.ProvenEvent) int { return cmp.Compare(a.GetSeq(), b.GetSeq()) })
	return slices.Compact(events), nil
}
