package seal

import (
	"bytes"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/audit/archive"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
	offline "github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const failed = apiv1.JobState_JOB_STATE_FAILED

func (j *testJob) resolve(by string, verdict apiv1.JobState, at time.Time) {
	if j.record.Job.ResolvedBy == "" {
		j.record.Job.ResolvedBy = by
	} else {
		j.record.Job.ReviewedBy = by
	}
	j.record.Timeline = append(j.record.Timeline, &apiv1.TimelineEntry{Event: audit.JobResolved, Time: timestamppb.New(at)})
	j.move(audit.JobResolved, by, verdict, at, map[string]string{"reason": "I looked"})
}

// failLate answers a job that has ended with exit code 9, and logs that as v0.1.0 did.
func (j *testJob) failLate(at time.Time) {
	key, before, state := newKey(), j.record.Job.State, failed
	if j.record.Job.ResolvedBy != "" {
		state = before
	}
	j.record.Answer = expect.Must(frames.Sign(key, agentv1.EventType_COMMAND_ERROR, &agentv1.Envelope{AgentId: "a1"}, &agentv1.CommandError{
		JobId: j.record.Job.Id, Outcome: &agentv1.Outcome{ExitCode: 9}, Error: &agentv1.Error{Code: fault.ExecutionFailed},
	}))
	j.record.AgentCertificate = j.certify(key, server())
	j.move(audit.CommandError, audit.ByAgent("a1"), state, at, map[string]string{
		audit.AnswerHash: archive.HexHash(j.record.Answer.Message), "late_after": before.String(), "agent_says": failed.String(),
	})
}

func TestAReceiptNamesWhoSaidEachOutcome(t *testing.T) {
	t.Parallel()
	r, now := newRig(t), time.Now()
	s := r.gateway(Config{})
	for key, verdict := range map[string]apiv1.JobState{"disagrees": succeeded, "agrees": failed} {
		j := r.enqueue(key, now)
		j.resolve("key:ops/2", verdict, now.Add(time.Hour))
		check := func(got *apiv1.ProvenJob, verdicts int, answer apiv1.JobState, contradicted bool) {
			t.Helper()
			if len(got.GetVerdicts()) != verdicts || got.GetAnswer().GetState() != answer || got.GetContradicted() != contradicted {
				t.Fatalf("%s: got %v", key, got)
			}
			first, last := got.GetVerdicts()[0], got.GetVerdicts()[verdicts-1]
			if first.GetBy() != "key:ops/2" || first.GetState() != verdict || first.GetReason() != "I looked" ||
				got.GetState() != last.GetState() || got.GetEndedBy() != last.GetBy() || !proto.Equal(got.GetEndedAt(), last.GetAt()) {
				t.Fatalf("%s: got %v", key, got)
			}
		}
		check(j.prove(s), 1, 0, false)
		r.round(r.gateway(Config{Dir: s.config.Dir})) // so that the verdict and the answer are in different files
		j.failLate(now.Add(5 * time.Hour))
		check(j.prove(s), 1, failed, verdict != failed)
		if verdict != failed {
			j.resolve("key:boss/3", failed, now.Add(9*time.Hour))
			check(j.prove(s), 2, failed, true)
		}
	}
}

func TestAReceiptEndsWithTheEventThatDecidedTheState(t *testing.T) {
	t.Parallel()
	r, now := newRig(t), time.Now()
	j := r.enqueue("late", now)
	j.resolve("key:ops/2", succeeded, now)
	j.failLate(now)
	receipt, last := new(recordv1.Receipt), new(apiv1.Event)
	check(t, protojson.Unmarshal(expect.Must(r.gateway(Config{}).Receipt(t.Context(), j.record)), receipt))
	check(t, proto.Unmarshal(receipt.GetEvents()[len(receipt.GetEvents())-1].GetEvent(), last))
	if last.GetType() != audit.JobResolved {
		t.Errorf("the verifier of v0.1.0 would credit the state to %s", last.GetActor())
	}
}

func TestAReceiptOfTheFirstReleaseDoesNotCreditTheVerdictToTheAgent(t *testing.T) {
	t.Parallel()
	r, now := newRig(t), time.Now()
	j := r.enqueue("old", now)
	j.resolve("key:ops/2", succeeded, now)
	j.failLate(now)

	// That release left the verdict's event out.
	receipt, checkpoint := new(recordv1.Receipt), new(recordv1.Checkpoint)
	check(t, protojson.Unmarshal(expect.Must(r.gateway(Config{}).Receipt(t.Context(), j.record)), receipt))
	signed := receipt.GetCheckpoint()
	check(t, proto.Unmarshal(signed[:len(signed)-64], checkpoint))
	receipt.Events = receipt.GetEvents()[:2]
	checkpoint.ReceiptSha256 = archive.ReceiptHash(receipt)
	receipt.Checkpoint = expect.Must(archive.Sign(r.keys.AuditKey(), archive.CheckpointLine, checkpoint))
	file := expect.Must(protojson.MarshalOptions{UseProtoNames: true}.Marshal(receipt))

	report := expect.Must(offline.Verify(bytes.NewReader(file), r.keys.Pin()))
	got := report.GetJob()
	if !report.GetOk() || !got.GetContradicted() || got.GetState() != succeeded || got.GetEndedBy() != "" ||
		len(got.GetVerdicts()) != 1 || got.GetVerdicts()[0].GetState() != succeeded || got.GetAnswer().GetState() != failed {
		t.Errorf("got %v", report)
	}
}

func TestAReceiptShowsAContradictionThatHasNoSignedAnswer(t *testing.T) {
	t.Parallel()
	r, now := newRig(t), time.Now()
	j := r.enqueue("never started", now)
	j.resolve("key:ops/2", succeeded, now)
	j.record.Job.ReportedState = apiv1.JobState_JOB_STATE_REJECTED
	j.move(audit.CommandAck, audit.ByAgent("a1"), succeeded, now, map[string]string{
		"late_after": succeeded.String(), "agent_says": "JOB_STATE_REJECTED",
	})
	if got := j.prove(r.gateway(Config{})); !got.GetContradicted() || got.GetEndedBy() != "key:ops/2" || got.GetAnswer() != nil {
		t.Errorf("got %v", got)
	}
}

func TestCancellingAnUnknownJobDoesNotMakeItsStateTheCallers(t *testing.T) {
	t.Parallel()
	r, now := newRig(t), time.Now()
	j := r.enqueue("lost", now)
	j.move(audit.JobUnknown, audit.ByGateway, unknown, now, nil)
	j.move(audit.JobCancelRequested, "key:ops/2", unknown, now, nil)
	if got := j.prove(r.gateway(Config{})); got.GetEndedBy() != audit.ByGateway {
		t.Errorf("got %v", got)
	}
}

func TestAResultThatReplacesTheGatewaysOwnEndIsTheAgents(t *testing.T) {
	t.Parallel()
	r, now := newRig(t), time.Now()
	j := r.enqueue("expired by mistake", now)
	j.move(audit.JobExpired, audit.ByGateway, apiv1.JobState_JOB_STATE_EXPIRED, now, nil)
	j.failLate(now)
	if got := j.prove(r.gateway(Config{})); got.GetEndedBy() != "agent:a1" || got.GetContradicted() || len(got.GetVerdicts()) > 0 {
		t.Errorf("got %v", got)
	}
}
