package seal

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"

	"github.com/google/uuid"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	offline "github.com/yakgate/yakgate/signing/receipt"
)

// Receipt proves who ordered a job that has ended, what its agent answered, what operators found, and that
// all of it is in the log. It reveals no other event, only hashes of subtrees.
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
	events, err := findEvents(ctx, history.Lineage, record)
	if err != nil {
		return nil, err
	}
	tree, err := archive.Prove(history.Lineage, events.inLogOrder())
	if err != nil {
		return nil, err
	}
	receipt.Events = events.inReceiptOrder()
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
