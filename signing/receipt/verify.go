// Package receipt verifies a job's receipt or an export of the audit log, with no gateway and no network.
//
// A receipt proves who ordered one job, what the agent answered, what operators found, and how the job ended. An
// export holds the whole audit log. Get them with `yakgate job receipt` and `yakgate audit export`, or from the API's
// AuditService.
//
// The only thing that [Verify] trusts is the installation's [signing.Pin]. Get the pin from a source other than the
// file: `yakgate audit status` shows it, and [signing.PinOfPEM] computes it from the gateway's ca.pem.
//
// A file stays valid when the audit key that signed it is retired. If that key may have been stolen, use
// [VerifyAgainst], because the pin alone cannot tell such a file from one that the thief made.
package receipt

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/frames"
)

// Verify checks a receipt or an export against an installation's pin. It uses bounded memory.
//
// A nil error does not mean that the file passed: check the report's Ok. If the file was edited or cut off, Ok is
// false and the report's Findings say what is wrong. Verify returns an error if the file cannot be read, is neither
// a receipt nor an export, has a newer format, or does not have the pinned root.
func Verify(r io.Reader, pin signing.Pin) (*apiv1.VerifyReport, error) {
	return VerifyEvents(r, pin, nil)
}

// VerifyEvents is like [Verify], and also calls each for every event of an export that it has verified, one
// partition after another. It stops at the first error from each, and returns that error. A later part of the
// export can still fail, so check the report too.
//
// The log forks when the store loses recent writes, as in a restore from a backup. The argument abandoned is true
// for an event on a branch that the log did not continue.
func VerifyEvents(r io.Reader, pin signing.Pin, each func(e *apiv1.Event, abandoned bool) error) (*apiv1.VerifyReport, error) {
	report, _, err := verify(r, pin, archive.Visitor{Event: each})
	return report, err
}

func verify(r io.Reader, pin signing.Pin, visit archive.Visitor) (_ *apiv1.VerifyReport, claim archive.Claim, _ error) {
	lines := archive.Lines(transform.NewReader(r, unicode.BOMOverride(transform.Nop)))
	var text []byte
	for len(text) <= archive.AuditLineBytes && lines.Scan() {
		if len(text) == 0 {
			isExport, err := archive.ReadHeading(archive.ExportFileType, lines.Bytes())
			if err != nil {
				return nil, claim, err
			}
			if isExport {
				return archive.VerifyExport(lines, pin, visit)
			}
		}
		text = append(text, bytes.TrimSpace(lines.Bytes())...)
	}
	if err := lines.Err(); err != nil && !errors.Is(err, bufio.ErrTooLong) {
		return nil, claim, fault.New(fault.InvalidArgs, "cannot read the file: %w", err)
	}
	if !bytes.Contains(text, []byte(`"yakgate_receipt"`)) || len(text) > archive.AuditLineBytes {
		return nil, claim, fault.New(fault.InvalidArgs,
			"the file is neither an export nor a receipt; make one with `yakgate audit export` or `yakgate job receipt`")
	}
	report, err := verifyReceipt(text, pin, &claim)
	return report, claim, err
}

func verifyReceipt(text []byte, pin signing.Pin, claim *archive.Claim) (*apiv1.VerifyReport, error) {
	report := &apiv1.VerifyReport{Kind: "receipt"}
	fail := func(kind apiv1.FindingKind, message string) (*apiv1.VerifyReport, error) {
		report.Findings = []*apiv1.Finding{{Kind: kind, Message: message}}
		return report, nil
	}
	var heading struct {
		Format uint32 `json:"yakgate_receipt"`
	}
	if err := json.NewDecoder(bytes.NewReader(text)).Decode(&heading); errors.Is(err, io.ErrUnexpectedEOF) {
		return fail(apiv1.FindingKind_FINDING_KIND_CUT_OFF, "the receipt is cut off")
	} else if err == nil {
		if err := archive.CheckFormat("receipt", heading.Format); err != nil {
			return nil, err
		}
	}
	r := new(recordv1.Receipt)
	if wellFormed := protojson.Unmarshal(text, r) == nil; !wellFormed {
		return fail(apiv1.FindingKind_FINDING_KIND_EDITED, "the receipt was edited: it is malformed, or has fields that no receipt has")
	}
	root, err := archive.OpenRoot(r.GetRoot(), pin)
	if err != nil {
		return nil, err
	}
	job, checkpoint, flaw := checkReceipt(r, root, claim)
	if flaw != "" {
		return fail(apiv1.FindingKind_FINDING_KIND_EDITED, "the receipt was edited: "+flaw)
	}
	report.Ok, report.Intact = true, true
	report.Job = job
	report.SignedAt = checkpoint.GetTime()
	report.Events = uint64(len(r.GetEvents()))
	return report, nil
}

// checkReceipt returns what a receipt proves, or its first flaw. It fills in claim.
func checkReceipt(
	r *recordv1.Receipt, root *x509.Certificate, claim *archive.Claim,
) (_ *apiv1.ProvenJob, _ *recordv1.Checkpoint, flaw string) {
	bundle, err := signing.OpenBundle(r.GetBundle(), root)
	if err != nil {
		return nil, nil, "the trust bundle is not signed by the root"
	}
	checkpoint := new(recordv1.Checkpoint)
	signer := archive.OpenCurrent(archive.CheckpointLine, r.GetCheckpoint(), checkpoint, bundle)
	if signer == nil {
		return nil, nil, "the checkpoint is not signed by the audit key"
	}
	*claim = archive.Claim{
		Bundle: bundle, Signer: signer, Trees: map[uint32][]*archive.Tree{checkpoint.GetPartition(): {checkpoint.GetTree()}},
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
	commandKeys := slices.Concat(bundle.GetCommandKeys(), bundle.GetRetiredCommandKeys())
	order, err := signing.OpenOrder(signed, commandKeys...)
	if err != nil {
		return nil, "the order is not signed by a command key"
	}
	job := &apiv1.ProvenJob{
		Id: order.GetJobId(), TenantId: order.GetTenantId(), ServerId: order.GetServerId(), Type: order.GetType(),
		ArgsJson: order.GetArgsJson(), IdempotencyKey: order.GetIdempotencyKey(), OrderedAt: order.GetIssuedAt(),
	}
	for _, s := range signed.GetSignatures() {
		key := s.GetPublicKey()
		isCommandKey := slices.ContainsFunc(commandKeys, func(k []byte) bool { return bytes.Equal(k, key) })
		if _, err := signing.OpenOrder(signed, key); err == nil && !isCommandKey {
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
	state := audit.StateOfAnswer(nil)
	if r.GetAnswer().GetType() == agentv1.EventType_COMMAND_ERROR {
		state = audit.StateOfAnswer(cmp.Or(failure.GetError(), new(agentv1.Error)))
	}
	outcome := message.GetOutcome()
	orderHash := sha256.Sum256(r.GetOrder().GetOrder())
	return &apiv1.ProvenAnswer{
		State:   state,
		AgentId: agent.AgentID, ExitCode: outcome.GetExitCode(), Summary: outcome.GetSummary(), Error: failure.GetError(),
		OutputSha256: hex.EncodeToString(outcome.GetOutputSha256()),
		EarlierOrder: len(outcome.GetOrderSha256()) > 0 && !bytes.Equal(outcome.GetOrderSha256(), orderHash[:]),
		RetiredCa: !slices.ContainsFunc(bundle.GetIssuingCas(), func(der []byte) bool {
			ca, err := x509.ParseCertificate(der)
			return err == nil && cert.CheckSignatureFrom(ca) == nil
		}),
	}, ""
}

// checkEvents verifies that the audit log records this order and this answer. It fills in what the events say
// of the job.
func checkEvents(r *recordv1.Receipt, job *apiv1.ProvenJob, tree *archive.Tree) (flaw string) {
	ordered := false
	answered := r.GetAnswer() == nil
	orderHash := archive.HexHash(r.GetOrder().GetOrder())
	answerHash := archive.HexHash(r.GetAnswer().GetMessage())
	bySeq := map[uint64]*apiv1.Event{}
	var last *apiv1.Event
	for _, proven := range r.GetEvents() {
		e := new(apiv1.Event)
		if !archive.Proves(tree, proven) || proto.Unmarshal(proven.GetEvent(), e) != nil {
			return "an event is not in the sealed log"
		}
		if e.GetJobId() != job.GetId() || e.GetTenantId() != job.GetTenantId() {
			return "an event is of another job"
		}
		if e.GetType() == audit.JobEnqueued && e.GetDetails()[audit.OrderHash] == orderHash {
			// The log records the API key that made the call. An order that a backend signed could name anybody.
			job.OrderedBy = e.GetActor()
			ordered = true
		}
		if job.GetAnswer() != nil && e.GetDetails()[audit.AnswerHash] == answerHash {
			job.Answer.ReceivedAt = e.GetTime()
			answered = true
		}
		bySeq[proven.GetSeq()] = e
		last = e
	}
	switch {
	case !ordered:
		return "the order is not the one in the log"
	case !answered:
		return "the answer is not the one in the log"
	case !jobs.Ended(last.GetJobState()):
		return "the job's last event is not its end"
	}
	for _, seq := range slices.Sorted(maps.Keys(bySeq)) {
		attribute(job, bySeq[seq])
	}
	return ""
}
