package upgrade

import (
	"bytes"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// webhookTypes are the events that the webhook asks for. Every job has the first.
var webhookTypes = []string{"JOB_ENQUEUED", "COMMAND_RESULT", "COMMAND_ERROR", "JOB_CANCELLED", "BATCH_STATE_CHANGED"}

// wantNothingLost starts the new gateway for good, lets all work end, and checks what came of it.
func (in *installation) wantNothingLost() {
	in.g.Start(in.current.yakgate)
	// The lists come first, because the rewrite may be unfinished only for a moment.
	in.wantListed(in.before)
	in.wantJobsAsBefore()
	in.g.Process.Await("the rewrite of jobs to finish", func() bool {
		reached, err := in.stage()
		return err == nil && reached == finished
	})
	in.wantListed(in.before)
	in.wantJobsAsBefore()

	in.load.awaitProgress()
	acknowledged := in.load.stop()
	// This also waits for the agents to reconnect, so the batch's second wave finds its server.
	in.wantLoadToEnd(acknowledged)
	in.held.release(in.t)
	in.absent.Start()
	in.wantOldJobsToEnd()

	// The batch's second wave is the only other job.
	all := in.list()
	if want := len(in.before) + len(acknowledged) + 1; len(all) != want {
		in.t.Errorf("%d jobs are listed, and there should be %d", len(all), want)
	}
	in.wantListed(all)
	in.wantProofsToVerify()
	in.wantEveryDelivery(all)

	if code := in.g.Stop(); code != 0 {
		in.t.Errorf("the gateway ended with %d", code)
	}
	in.wantOldGatewayRefused()
	in.wantDoctorToPass()
}

func wantStarts(t *testing.T, witness *harness.Witness, name string, want int) {
	t.Helper()
	if got := witness.Count(name); got != want {
		t.Errorf("the command %s has started %d times, and should have started %d times", name, got, want)
	}
}

func (in *installation) wantJobsAsBefore() {
	in.t.Helper()
	for _, before := range in.before {
		now := in.get(before.GetId())
		// v0.1.0 does not have these fields.
		now.Owner = nil
		now.KeptUntil = nil
		if before.GetState() == stateRunning { // A running job is sent again on each new connection.
			now.Attempts = before.GetAttempts()
		}
		if !proto.Equal(now, before) {
			in.t.Fatalf("a job reads as\n%.2000s\nand v0.1.0 read it as\n%.2000s", now, before)
		}
	}
}

// wantListed checks that each of the jobs is in the list of its state once, and in no other list.
func (in *installation) wantListed(want []*apiv1.Job) {
	in.t.Helper()
	listed := map[string][]apiv1.JobState{}
	for _, state := range []apiv1.JobState{
		stateCancelled, stateQueued, stateRunning, stateFailed, stateUnknown, stateSucceeded,
	} {
		for _, job := range in.list(state) {
			listed[job.GetId()] = append(listed[job.GetId()], state)
		}
	}
	for _, job := range want {
		if got := listed[job.GetId()]; !slices.Equal(got, []apiv1.JobState{job.GetState()}) {
			in.t.Fatalf("job %s is %s, and is in the lists of %v", job.GetId(), job.GetState(), got)
		}
	}
}

func (in *installation) wantOldJobsToEnd() {
	t := in.t
	for _, job := range in.before {
		if jobs.Open(job.GetState()) {
			in.g.Await(job.GetId(), stateSucceeded)
		}
	}
	for name, want := range map[string]string{
		"running":      "before\nafter\n",
		"large-ended":  digestOf(largeArg) + digestOf(largeSecret),
		"large-queued": digestOf(largeArg) + digestOf(largeSecret),
	} {
		if got := in.get(in.named[name]).GetResult().GetOutput(); got != want {
			t.Errorf("the job %s printed %q, and should have printed %q", name, got, want)
		}
	}
	if data := in.get(in.named["large-result"]).GetResult().GetData(); data.AsMap()["text"] != largeData {
		t.Errorf("the large result is %.200s", data)
	}

	var batch *apiv1.Batch
	for next, err := range in.g.Client.WatchBatch(in.g.Context(), in.batchID) {
		check(t, err)
		batch = next
	}
	if batch.GetState() != apiv1.BatchState_BATCH_STATE_SUCCEEDED {
		t.Errorf("the batch ended as %v", batch)
	}
	wantResult(t, in.g.CLI("job", "resolve", in.named["unknown"], "failed"), 0)

	wantStarts(t, in.witness, "batch", 2)
	for _, name := range []string{"succeeded", "failed", "large-ended", "unknown", "running", "large-queued"} {
		wantStarts(t, in.witness, name, 1)
	}
}

func (in *installation) wantLoadToEnd(acknowledged []*apiv1.Job) {
	for _, then := range acknowledged {
		now := in.g.Await(then.GetId(), stateSucceeded)
		if now.GetIdempotencyKey() != then.GetIdempotencyKey() || !proto.Equal(now.GetCreatedAt(), then.GetCreatedAt()) {
			in.t.Errorf("a job reads as\n%v\nand was acknowledged as\n%v", now, then)
		}
	}
	for _, job := range acknowledged {
		wantStarts(in.t, in.witness, job.GetIdempotencyKey(), 1)
	}
}

func (in *installation) wantProofsToVerify() {
	t := in.t
	status, err := in.g.Client.Audit.GetAuditStatus(in.g.Context(), new(apiv1.GetAuditStatusRequest))
	check(t, err)
	pin, err := signing.ParsePin(status.GetPin())
	check(t, err)
	verify := func(id string, file []byte) {
		report, err := receipt.Verify(bytes.NewReader(file), pin)
		proven := report.GetJob()
		if err != nil || !report.GetOk() || proven.GetId() != id || proven.GetState() != in.get(id).GetState() {
			t.Errorf("the receipt of job %s does not verify (%v): %.2000s", id, err, report)
		}
	}
	verify(in.named["succeeded"], in.oldReceipt)
	verify(in.cancelled[0], in.receipt(in.cancelled[0]))
	for _, id := range in.named {
		verify(id, in.receipt(id))
	}
	export := filepath.Join(in.scratch, "export")
	wantResult(t, in.g.CLI("audit", "export", "--out", export), 0)
	wantResult(t, in.g.CLI("audit", "verify", export), 0)
}

func (in *installation) wantEveryDelivery(all []*apiv1.Job) {
	enqueued := 0
	for _, event := range in.g.Events(&apiv1.EventFilter{Types: webhookTypes}) {
		if event.GetType() == webhookTypes[0] {
			enqueued++
		}
		d := deliveryOf(event)
		testbed.Eventually(in.t, fmt.Sprintf("the webhook to get %+v", d), func() bool { return in.receiver.has(d) })
	}
	if enqueued != len(all) {
		in.t.Errorf("the log has the enqueues of %d jobs, and there are %d jobs", enqueued, len(all))
	}
}

// wantOldGatewayRefused needs the data folder to be free.
func (in *installation) wantOldGatewayRefused() {
	in.t.Helper()
	in.g.Launch(in.old.yakgate)
	if code := in.g.Wait(); code != 1 || !strings.Contains(in.g.Log(), "upgrade yakgate") {
		in.t.Fatalf("v0.1.0 should refuse the store for its format, and it ended with %d:\n%s", code, in.g.Log())
	}
}

func (in *installation) wantDoctorToPass() {
	g := in.g
	args := []string{
		"doctor", "--data-dir", g.Dir, "--agent-listen", g.AgentAddr, "--api-listen", g.APIAddr, "--ops-listen", g.OpsAddr,
	}
	if in.storeURL != "" {
		args = append(args, "--store", in.storeURL)
	}
	wantResult(in.t, harness.Run(in.t, "yakgate", harness.Flags(args...)), 0, "are intact")
}
