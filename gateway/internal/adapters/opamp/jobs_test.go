package opamp_test

import (
	"testing"

	"github.com/open-telemetry/opamp-go/protobufs"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const jobSucceeded = apiv1.JobState_JOB_STATE_SUCCEEDED

func startedAt(nanoseconds uint64) *up {
	return &up{Health: &protobufs.ComponentHealth{Healthy: true, StartTimeUnixNano: nanoseconds}}
}

func TestAJobThatOpAMPCannotCarryIsRefused(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	for words, req := range map[string]*apiv1.EnqueueJobRequest{
		"takes AGENT_RESTART": {Type: "PING"},
		"CUSTOM_MESSAGE":      {Type: "CUSTOM_MESSAGE"},
		"nginx":               {Type: "AGENT_RESTART", RequiredCapabilities: []string{"nginx"}},
	} {
		req.ServerId = "a"
		_, err := g.Enqueue(t.Context(), req)
		wantCode(t, err, fault.CapabilityMissing, words)
	}
	_, err := apiv1.NewBatchServiceClient(g.Conn()).CreateBatch(t.Context(), &apiv1.CreateBatchRequest{Selector: "group=a", Type: "PING"})
	wantCode(t, err, fault.CapabilityMissing, "host/protocol=native")

	job := g.enqueue("a", "AGENT_RESTART", "")
	a.capabilities = 1
	a.say(&up{CustomCapabilities: &protobufs.CustomCapabilities{Capabilities: []string{"io.example"}}})
	wantNothing(t, a.poll())
	if job = g.awaitJob(job, apiv1.JobState_JOB_STATE_REJECTED); job.GetError().GetCode() != agentv1.ErrorCode_ERR_CAPABILITY_MISSING {
		t.Errorf("a job whose capability went away is %v", job)
	}
	job = g.enqueue("a", "CUSTOM_MESSAGE", `{"capability": "io.other", "type": "note"}`)
	wantNothing(t, a.poll())
	g.awaitJob(job, apiv1.JobState_JOB_STATE_FAILED)
}

func TestARestartTravelsAloneAndOnce(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	a.say(startedAt(1))
	g.connections("own", "a", &apiv1.Destinations{OwnLogs: &apiv1.Destination{Endpoint: "https://otlp.example/v1/logs"}})
	job := g.enqueue("a", "AGENT_RESTART", "")
	if m := a.poll(); m.GetCommand() != nil || m.GetConnectionSettings() == nil {
		t.Fatalf("want only the settings, and got %v", m)
	}
	m := a.poll()
	if m.GetCommand() == nil {
		t.Fatalf("want the restart, and got %v", m)
	}
	m.Command = nil
	wantNothing(t, m)
	g.restart()
	a.web = nil
	a.say(a.full())
	wantNothing(t, a.say(a.full()))
	wantNothing(t, a.say(startedAt(1)))
	g.awaitJob(job, apiv1.JobState_JOB_STATE_RUNNING)
	wantNothing(t, a.say(startedAt(2)))
	g.awaitJob(job, jobSucceeded)
	if _, err := apiv1.NewAuditServiceClient(g.Conn()).GetReceipt(t.Context(), &apiv1.GetReceiptRequest{Id: job.GetId()}); err != nil {
		t.Errorf("it has no receipt: %v", err)
	}
}

func TestARestartThatIsNotSeenIsUnknownUntilItIs(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	job, err := g.Enqueue(t.Context(), &apiv1.EnqueueJobRequest{ServerId: "a", Type: "AGENT_RESTART", TimeoutSec: 1})
	check(t, err)
	a.pollFor("the restart", func(m *down) bool { return m.GetCommand() != nil })
	g.awaitJob(job, apiv1.JobState_JOB_STATE_UNKNOWN)
	wantNothing(t, a.poll())
	wantNothing(t, a.begin())
	g.awaitJob(job, jobSucceeded)
}

func TestJobsInDifferentLanesEachGetAMessage(t *testing.T) {
	t.Parallel()
	g := start(t)
	a := g.agent("a", g.token("a"))
	a.begin()
	if m := a.say(&up{CustomCapabilities: &protobufs.CustomCapabilities{Capabilities: []string{"io.example"}}}); len(m.GetCustomCapabilities().GetCapabilities()) != 1 {
		t.Errorf("the server's custom capabilities are %v", m)
	}
	for lane, data := range map[string]string{"one": `"data": "text"`, "two": `"data_base64": "AAE="`} {
		_, err := g.Enqueue(t.Context(), &apiv1.EnqueueJobRequest{
			ServerId: "a", Type: "CUSTOM_MESSAGE", Lane: lane, ArgsJson: `{"capability": "io.example", "type": "note", ` + data + `}`,
		})
		check(t, err)
	}
	if got := string(a.poll().GetCustomMessage().GetData()) + string(a.poll().GetCustomMessage().GetData()); got != "text\x00\x01" && got != "\x00\x01text" {
		t.Errorf("the messages hold %q", got)
	}
	wantNothing(t, a.poll())
}
