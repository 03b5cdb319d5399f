// Package receipt verifies a receipt or an audit export offline.
package receipt

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"regexp"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

// Verify checks an export or a receipt against the root's pin, with no gateway and
// in bounded memory. Whatever was done to the file is a finding of the report. An
// error means that it is neither, cannot be read, or has another root.
func Verify(r io.Reader, pin signing.Pin) (*apiv1.VerifyReport, error) {
	return VerifyEvents(r, pin, nil)
}

// VerifyEvents is Verify, and gives each event of an export that passes to each, one
// partition after another. abandoned marks those that a fork left behind.
func VerifyEvents(r io.Reader, pin signing.Pin, each func(e *apiv1.Event, abandoned bool) error) (*apiv1.VerifyReport, error) {
	lines := archive.Lines(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	var text []byte
	for len(text) <= archive.AuditLineBytes && lines.Scan() {
		if len(text) == 0 {
			if export, err := archive.ReadHeading(archive.ExportSort, lines.Bytes()); err != nil {
				return nil, err
			} else if export {
				return archive.VerifyExport(lines, pin, each)
			}
		}
		text = append(text, bytes.TrimSpace(lines.Bytes())...)
	}
	if err := lines.Err(); err != nil && !errors.Is(err, bufio.ErrTooLong) {
		return nil, fault.New(fault.InvalidArgs, "cannot read the file: %w", err)
	}
	if !bytes.Contains(text, []byte(`"yakgate_receipt"`)) || len(text) > archive.AuditLineBytes {
		return nil, fault.New(fault.InvalidArgs, "the file is neither an export nor a receipt; make one with `yakgate audit export` or `yakgate job receipt`")
	}
	return verifyReceipt(text, pin)
}

// ClaimedPin is of the root that an export or a receipt carries. It is zero if
// there is none, and then verifying says what is wrong with the file.
func ClaimedPin(file io.Reader) signing.Pin {
	head, _ := io.ReadAll(transform.NewReader(io.LimitReader(file, 2*archive.AuditLineBytes), unicode.BOMOverride(transform.Nop)))
	if match := regexp.MustCompile(`"root"\s*:\s*"([^"]+)"`).FindSubmatch(head); match != nil {
		der, _ := base64.StdEncoding.DecodeString(string(match[1]))
		if root, err := x509.ParseCertificate(der); err == nil {
			return signing.PinOf(root)
		}
	}
	return signing.Pin{}
}

func verifyReceipt(text []byte, pin signing.Pin) (*apiv1.VerifyReport, error) {
	report := &apiv1.VerifyReport{Kind: "receipt"}
	found := func(kind apiv1.FindingKind, message string) (*apiv1.VerifyReport, error) {
		report.Findings = []*apiv1.Finding{{Kind: kind, Message: message}}
		return report, nil
	}
	var heading struct {
		Format uint32 `json:"yakgate_receipt"`
	}
	if err := json.NewDecoder(bytes.NewReader(text)).Decode(&heading); errors.Is(err, io.ErrUnexpectedEOF) {
		return found(apiv1.FindingKind_FINDING_KIND_CUT_OFF, "the receipt is cut off")
	} else if err == nil {
		if err := archive.CheckFormat("receipt", heading.Format); err != nil {
			return nil, err
		}
	}
	r := new(recordv1.Receipt)
	if wellFormed := protojson.Unmarshal(text, r) == nil; !wellFormed {
		return found(apiv1.FindingKind_FINDING_KIND_EDITED, "the receipt was edited: it is malformed, or has fields that no receipt has")
	}
	root, err := archive.OpenRoot(r.GetRoot(), pin)
	if err != nil {
		return nil, err
	}
	job, checkpoint, flaw := checkReceipt(r, root)
	if flaw != "" {
		return found(apiv1.FindingKind_FINDING_KIND_EDITED, "the receipt was edited: "+flaw)
	}
	report.Ok, report.Intact, report.Job = true, true, job
	report.SignedAt, report.Events = checkpoint.GetTime(), uint64(len(r.GetEvents()))
	return report, nil
}

// checkReceipt returns what a receipt proves, or its first flaw.
func checkReceipt(r *recordv1.Receipt, root *x509.Certificate) (_ *apiv1.ProvenJob, _ *recordv1.Checkpoint, flaw string) {
	bundle, err := signing.OpenBundle(r.GetBundle(), root)
	if err != nil {
		return nil, nil, "the trust bundle is not signed by the root"
	}
	checkpoint := new(recordv1.Checkpoint)
	if !archive.Open(archive.CheckpointLine, r.GetCheckpoint(), checkpoint, bundle.GetAuditKeys()) {
		return nil, nil, "the checkpoint is not signed by the audit key"
	}
	job, flaw := checkOrder(r.GetOrder(), bundle)
	if flaw == "" && r.GetAnswer() != nil {
		job.Answer, flaw = checkAnswer(r, job, bundle)
	}
	if flaw == "" {
		flaw = checkEvents(r, job, checkpoint.GetTree())
	}
	if flaw == "" && !bytes.Equal(archive.ReceiptHash(r), checkpoint.GetReceiptSha256()) {
		flaw = "a signature, a certificate, an event or the answer was added, swapped or taken out"
	}
	return job, checkpoint, flaw
}

func checkOrder(signed *agentv1.SignedOrder, bundle *agentv1.TrustBundle) (_ *apiv1.ProvenJob, flaw string) {
	ours := slices.Concat(bundle.GetCommandKeys(), bundle.GetRetiredCommandKeys())
	order, err := signing.OpenOrder(signed, ours...)
	if err != nil {
		return nil, "the order is not signed by a command key"
	}
	job := &apiv1.ProvenJob{
		Id: order.GetJobId(), TenantId: order.GetTenantId(), ServerId: order.GetServerId(), Type: order.GetType(),
		ArgsJson: order.GetArgsJson(), IdempotencyKey: order.GetIdempotencyKey(), OrderedAt: order.GetIssuedAt(),
	}
	for _, s := range signed.GetSignatures() {
		key := s.GetPublicKey()
		if _, err := signing.OpenOrder(signed, key); err == nil && !slices.ContainsFunc(ours, func(k []byte) bool { return bytes.Equal(k, key) }) {
			job.BackendKeys = append(job.BackendKeys, base64.StdEncoding.EncodeToString(key))
		}
	}
	return job, ""
}

func checkAnswer(r *recordv1.Receipt, job *apiv1.ProvenJob, bundle *agentv1.TrustBundle) (_ *apiv1.ProvenAnswer, flaw string) {
	cert, err := x509.ParseCertificate(r.GetAgentCertificate())
	if err != nil {
		return nil, "the agent's certificate is malformed"
	}
	agent, err := signing.IdentityOf(cert)
	if err != nil || agent.TenantID != job.GetTenantId() || agent.ServerID != job.GetServerId() {
		return nil, "the certificate is not of the server that the order names"
	}
	failure := new(agentv1.CommandError)
	var message interface {
		frames.Message
		GetJobId() string
		GetOutcome() *agentv1.Outcome
	}
	switch r.GetAnswer().GetType() {
	case agentv1.EventType_COMMAND_RESULT:
		message = new(agentv1.CommandResult)
	case agentv1.EventType_COMMAND_ERROR:
		message = failure
	default:
		return nil, "the answer is neither a result nor an error"
	}
	if frames.Verify(r.GetAnswer(), message, agent.Key) != nil {
		return nil, "the answer is not signed by the agent"
	}
	if message.GetJobId() != job.GetId() {
		return nil, "the answer is to another job"
	}
	outcome, orderHash := message.GetOutcome(), sha256.Sum256(r.GetOrder().GetOrder())
	return &apiv1.ProvenAnswer{
		AgentId: agent.AgentID, ExitCode: outcome.GetExitCode(), Summary: outcome.GetSummary(), Error: failure.GetError(),
		OutputSha256: hex.EncodeToString(outcome.GetOutputSha256()),
		EarlierOrder: len(outcome.GetOrderSha256()) > 0 && !bytes.Equal(outcome.GetOrderSha256(), orderHash[:]),
		RetiredCa: !slices.ContainsFunc(bundle.GetIssuingCas(), func(der []byte) bool {
			ca, err := x509.ParseCertificate(der)
			return err == nil && cert.CheckSignatureFrom(ca) == nil
		}),
	}, ""
}

// checkEvents ties the order and the answer to the log, and takes the job's end from there.
func checkEvents(r *recordv1.Receipt, job *apiv1.ProvenJob, tree *archive.Tree) (flaw string) {
	ordered, answered := false, r.GetAnswer() == nil
	orderHash, answerHash := archive.HexHash(r.GetOrder().GetOrder()), archive.HexHash(r.GetAnswer().GetMessage())
	for _, proven := range r.GetEvents() {
		e := new(apiv1.Event)
		if !archive.Proves(tree, proven) || proto.Unmarshal(proven.GetEvent(), e) != nil {
			return "an event is not in the sealed log"
		}
		if e.GetJobId() != job.GetId() || e.GetTenantId() != job.GetTenantId() {
			return "an event is of another job"
		}
		if e.GetType() == audit.JobEnqueued && e.GetDetails()[audit.OrderHash] == orderHash {
			// The log has the key that called. A backend's own order may name anybody.
			ordered, job.OrderedBy = true, e.GetActor()
		}
		answered = answered || e.GetDetails()[audit.AnswerHash] == answerHash
		job.State, job.EndedBy, job.EndedAt = e.GetJobState(), e.GetActor(), e.GetTime()
	}
	switch {
	case !ordered:
		return "the order is not the one in the log"
	case !answered:
		return "the answer is not the one in the log"
	case job.State < apiv1.JobState_JOB_STATE_SUCCEEDED:
		return "the job's last event is not its end"
	}
	return ""
}
