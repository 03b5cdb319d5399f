package seal

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/signature"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/signing/frames"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	offline "github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	succeeded = apiv1.JobState_JOB_STATE_SUCCEEDED
	unknown   = apiv1.JobState_JOB_STATE_UNKNOWN
)

// testJob records and logs a job as a gateway does.
type testJob struct {
	*rig
	record  *recordv1.Job
	backend crypto.Signer
}

func newKey() crypto.Signer {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

// server is one whose jobs are in the partition part.
func server() string {
	for i := 0; ; i++ {
		if name := fmt.Sprint("web-", i); store.PartitionOf(tenant, name) == part {
			return name
		}
	}
}

func (r *rig) enqueue(key string, at time.Time) *testJob {
	job := &apiv1.Job{Id: jobs.ID(tenant, server(), key), TenantId: tenant, ServerId: server(), CreatedAt: timestamppb.New(at)}
	j := &testJob{rig: r, record: &recordv1.Job{Job: job}, backend: newKey()}
	j.record.Order = expect.Must(signature.Countersign(r.keys.CommandKey(), expect.Must(signing.SignOrder(j.backend, &agentv1.Order{
		TenantId: tenant, ServerId: job.ServerId, JobId: job.Id, Type: "SHELL", ArgsJson: `{"command":"migrate"}`,
		IdempotencyKey: key, OrderedBy: "somebody else", IssuedAt: job.CreatedAt,
	}))))
	j.move(audit.JobEnqueued, "key:deploy/1", apiv1.JobState_JOB_STATE_QUEUED, at, map[string]string{audit.OrderHash: archive.HexHash(j.record.Order.Order)})
	return j
}

func (j *testJob) move(eventType, actor string, state apiv1.JobState, at time.Time, details map[string]string) {
	job := j.record.Job
	if job.State = state; state >= succeeded {
		job.FinishedAt = timestamppb.New(at)
	}
	j.append(part, &apiv1.Event{
		Type: eventType, Time: timestamppb.New(at), TenantId: tenant, Actor: actor, ServerId: job.ServerId, JobId: job.Id, JobState: state, Details: details,
	})
}

func (r *rig) certify(key crypto.Signer, serverID string) []byte {
	csr := expect.Must(x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), expect.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))))
	chain, _, err := r.keys.Issue(signing.Identity{TenantID: tenant, ServerID: serverID, AgentID: "a1", Key: signing.PublicKey(key)}, csr, time.Hour, nil)
	check(r.t, err)
	return chain[0]
}

// answer ends the job with a result if it succeeded, and else with an error.
func (j *testJob) answer(state apiv1.JobState, at time.Time) (agentKey crypto.Signer) {
	key, orderHash := newKey(), sha256.Sum256(j.record.Order.Order)
	outcome := &agentv1.Outcome{Summary: "3 tables", OrderSha256: orderHash[:]}
	eventType, message := agentv1.EventType_COMMAND_RESULT, frames.Message(&agentv1.CommandResult{JobId: j.record.Job.Id, Outcome: outcome})
	if state != succeeded {
		eventType = agentv1.EventType_COMMAND_ERROR
		message = &agentv1.CommandError{JobId: j.record.Job.Id, Outcome: outcome, Error: &agentv1.Error{Code: fault.OutcomeUnknown}}
	}
	j.record.Answer = expect.Must(frames.Sign(key, eventType, &agentv1.Envelope{AgentId: "a1"}, message))
	j.record.AgentCertificate = j.certify(key, server())
	j.move(eventType.String(), audit.ByAgent("a1"), state, at, map[string]string{audit.AnswerHash: archive.HexHash(j.record.Answer.Message)})
	return key
}

func (j *testJob) prove(s *Sealer) *apiv1.ProvenJob {
	j.t.Helper()
	file, err := s.Receipt(j.t.Context(), j.record)
	check(j.t, err)
	report, err := offline.Verify(bytes.NewReader(file), j.keys.Pin())
	if err != nil || !report.GetOk() || len(file) > 8<<10 {
		j.t.Fatalf("a receipt of %d bytes gives %v, %v", len(file), report, err)
	}
	return report.GetJob()
}

func TestAReceiptProvesTheOrderAndTheAnswerAndShowsNobodyElse(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s := r.gateway(Config{})
	theirs := &apiv1.Event{TenantId: "other-tenant"}
	r.append(part, theirs)
	j := r.enqueue("deploy-7", time.Now())
	r.append(part, theirs)
	j.answer(succeeded, time.Now())
	r.append(part, theirs)
	got := j.prove(s)
	if got.GetId() != j.record.Job.Id || got.GetOrderedBy() != "key:deploy/1" || got.GetArgsJson() != `{"command":"migrate"}` ||
		got.GetState() != succeeded || got.GetEndedBy() != "agent:a1" ||
		!slices.Equal(got.GetBackendKeys(), []string{base64.StdEncoding.EncodeToString(signing.PublicKey(j.backend))}) ||
		got.GetAnswer().GetSummary() != "3 tables" || got.GetAnswer().GetEarlierOrder() || got.GetAnswer().GetRetiredCa() {
		t.Fatalf("got %v", got)
	}
	receipt := new(recordv1.Receipt)
	check(t, protojson.Unmarshal(expect.Must(s.Receipt(t.Context(), j.record)), receipt))
	if bytes.Contains(expect.Must(proto.Marshal(receipt)), []byte(theirs.TenantId)) {
		t.Fatal("the receipt shows another tenant's event")
	}
}

func TestAJobGetsAReceiptHoweverItEnds(t *testing.T) {
	t.Parallel()
	r, now := newRig(t), time.Now()
	s := r.gateway(Config{})
	expired := r.enqueue("expired", now)
	if _, err := s.Receipt(t.Context(), expired.record); !fault.Is(err, fault.WrongState) {
		t.Fatalf("a queued job gives %v", err)
	}
	expired.move(audit.JobExpired, audit.ByGateway, apiv1.JobState_JOB_STATE_EXPIRED, now.Add(time.Hour), nil)
	if got := expired.prove(s); got.GetState() != apiv1.JobState_JOB_STATE_EXPIRED || got.GetAnswer() != nil {
		t.Fatalf("got %v", got)
	}

	resolved := r.enqueue("resolved", now)
	r.round(s)
	resolved.answer(unknown, now.Add(5*time.Hour))
	r.round(r.gateway(Config{Dir: s.config.Dir})) // so the answer is in a file of its own
	resolved.move(audit.JobResolved, "key:ops/2", succeeded, now.Add(9*time.Hour), nil)
	if got := resolved.prove(s); got.GetState() != succeeded || got.GetEndedBy() != "key:ops/2" || got.GetAnswer().GetError().GetCode() != fault.OutcomeUnknown {
		t.Fatalf("got %v", got)
	}
}

func TestAReceiptReadsFewFilesOfALongHistoryThatHasLeftTheStore(t *testing.T) {
	t.Parallel()
	r, dir, start := newRig(t), t.TempDir(), time.Now().Add(-48*time.Hour)
	var s *Sealer
	var j *testJob
	const count = 40
	for i := range count {
		at := start.Add(time.Duration(i) * time.Hour)
		r.append(part, slices.Repeat([]*apiv1.Event{{Time: timestamppb.New(at)}}, 3+i%4)...)
		switch i {
		case 5:
			j = r.enqueue("slow", at)
		case 35:
			j.answer(succeeded, at)
		}
		s = r.gateway(Config{Dir: dir, Retention: time.Nanosecond})
		r.round(s)
	}
	// A file that can be spoilt with no harm to the receipt was not read.
	needed := 0
	for _, path := range files(s) {
		whole := expect.Must(os.ReadFile(path))
		spoil(t, path, 1)
		if _, err := s.Receipt(t.Context(), j.record); err != nil {
			needed++
		}
		check(t, os.WriteFile(path, whole, 0o600))
	}
	if j.prove(s); len(files(s)) != count || r.log().Trimmed != r.log().Head || needed < 2 || needed > 8 {
		t.Fatalf("%d of %d files were read, and the log is %+v", needed, len(files(s)), r.log())
	}
}

func TestAFullFileIsFollowedByAnother(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("writes a whole file")
	}
	r := newRig(t)
	s, j := r.gateway(Config{}), r.enqueue("across", time.Now())
	r.append(part, &apiv1.Event{Actor: strings.Repeat("x", archive.SegmentBytes*3/4)})
	r.round(s)
	j.answer(succeeded, time.Now())
	if j.prove(s); len(files(s)) != 2 || r.verify(r.export(s)).GetEvents() != 3 {
		t.Fatalf("the folder has %v", files(s))
	}
}

func TestAReceiptFollowsTheBranchThatCounts(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, j := r.gateway(Config{}), r.enqueue("forked", time.Now())
	r.round(s)
	backup := r.backup(nil)
	r.write(part, 9)
	j.answer(succeeded, time.Now())
	lost := proto.CloneOf(j.record)
	r.round(s)
	r.current.Store(backup)
	r.write(part, 6)
	j.answer(unknown, time.Now())
	if got := j.prove(s); got.GetState() != unknown {
		t.Fatalf("got %v", got)
	}
	if _, err := s.Receipt(t.Context(), lost); !fault.Is(err, fault.NotFound) {
		t.Fatalf("the abandoned answer gives %v", err)
	}
}

func TestAReceiptOutlastsARotation(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	j := r.enqueue("old", time.Now())
	j.answer(succeeded, time.Now())
	s := r.gateway(Config{})
	r.rotate(s)
	if got := j.prove(s); !got.GetAnswer().GetRetiredCa() {
		t.Fatalf("got %v", got)
	}
}

func TestARecordThatWasChangedInTheStoreGetsNoReceipt(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	s, j := r.gateway(Config{}), r.enqueue("mine", time.Now())
	agentKey := j.answer(succeeded, time.Now())
	other := r.enqueue("other", time.Now())
	other.answer(succeeded, time.Now())
	for name, change := range map[string]func(*recordv1.Job){
		"state":          func(job *recordv1.Job) { job.Job.State = apiv1.JobState_JOB_STATE_FAILED },
		"order":          func(job *recordv1.Job) { job.Order = other.record.Order },
		"signatures":     func(job *recordv1.Job) { job.Order.Signatures = job.Order.Signatures[1:] },
		"answer":         func(job *recordv1.Job) { job.Answer = other.record.Answer },
		"agent":          func(job *recordv1.Job) { job.AgentCertificate = other.record.AgentCertificate },
		"server":         func(job *recordv1.Job) { job.AgentCertificate = r.certify(agentKey, "elsewhere") },
		"another issuer": func(job *recordv1.Job) { job.AgentCertificate = newRig(t).certify(agentKey, server()) },
	} {
		record := proto.CloneOf(j.record)
		change(record)
		if _, err := s.Receipt(t.Context(), record); !fault.Is(err, fault.InvalidSignature) && !fault.Is(err, fault.NotFound) {
			t.Errorf("a changed %s gives %v", name, err)
		}
	}
}
