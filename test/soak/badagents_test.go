package soak

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func repeatAgentState(p *phase) {
	const burst = 10
	host := new(agentv1.Host)
	for i := range 250 {
		host.Capabilities = append(host.Capabilities, fmt.Sprintf("%0250d", i))
	}
	a := p.connectRawAgent("repeater")
	var sent atomic.Int64
	p.repeat(1, 100*time.Millisecond, func(context.Context) {
		for range burst {
			_ = a.send(agentv1.EventType_AGENT_STATE_CHANGED, &agentv1.AgentStateChanged{Host: host, CapabilityHash: "a"})
		}
		// The reply to a heartbeat shows that the gateway has read the reports.
		_ = a.send(agentv1.EventType_AGENT_HEARTBEAT, new(agentv1.AgentHeartbeat))
		if _, err := a.await(agentv1.EventType_HEARTBEAT_REPLY); err == nil {
			sent.Add(burst)
		}
	})
	p.await("the gateway to read the reports", &sent, 3*burst)
	p.hold()
	changes := 0
	for _, e := range p.g.Events(&apiv1.EventFilter{ServerId: "repeater", Types: []string{audit.AgentStateChanged}}) {
		if e.GetDetails()["changed"] == "host" {
			changes++
		}
	}
	if changes != 1 {
		p.Errorf("%d equal reports made %d events, want 1", sent.Load(), changes)
	}
}

func printInManyLanes(p *phase) {
	const jobs, mostAgentMiB, mostJournalMiB = 100, 150, 16
	agent := p.g.Agent("printer")
	var ids []string
	for lane := range jobs {
		req := agent.Shell("yes | head -c 1048576")
		req.Lane = fmt.Sprint("lane-", lane)
		ids = append(ids, p.g.Enqueue(req).GetId())
	}
	p.hold()
	for _, id := range ids {
		p.g.Await(id, apiv1.JobState_JOB_STATE_SUCCEEDED)
	}
	peak := memoryMiB(agent.Process, "VmHWM")
	p.Logf("the agent's peak was %d MiB", peak)
	if peak == 0 || peak > mostAgentMiB {
		p.Fatalf("the agent may take %d MiB", mostAgentMiB)
	}
	if *long {
		testbed.Eventually(p, "the journal to shrink", func() bool {
			return expect.Must(os.Stat(filepath.Join(agent.Dir, "journal.db"))).Size() <= mostJournalMiB<<20
		})
	}
}

func cancelBehindLargeJobs(p *phase) {
	const twoMbit, jobs, jobBytes = 2_000_000 / 8, 4, 1_000_000
	link := testbed.Proxy(p, p.g.AgentAddr)
	agent := p.g.Agent("remote", harness.Flags("--gateway", link.Addr))
	running := p.g.Enqueue(agent.Shell("sleep 600")).GetId()
	p.g.Await(running, apiv1.JobState_JOB_STATE_RUNNING)

	// The link stands still until the cancel is stored, so the order does not depend on the machine's speed.
	link.Hold()
	args := expect.Must(json.Marshal(map[string]string{"command": "true", "stdin": strings.Repeat("a", jobBytes)}))
	var last string
	for lane := range jobs {
		last = p.g.Enqueue(&apiv1.EnqueueJobRequest{
			ServerId: agent.Name, Type: "SHELL", ArgsJson: string(args), Lane: fmt.Sprint("lane-", lane),
		}).GetId()
	}
	expect.Must(p.g.Client.Jobs.CancelJob(p.g.Context(), &apiv1.CancelJobRequest{Id: running}))
	link.Throttle(twoMbit)
	p.hold()
	cancelled := p.g.Await(running, apiv1.JobState_JOB_STATE_CANCELLED).GetFinishedAt().AsTime()
	link.Throttle(0)
	p.g.Await(last, apiv1.JobState_JOB_STATE_SUCCEEDED)
	acks := p.g.Events(&apiv1.EventFilter{ServerId: agent.ServerID, Types: []string{audit.CommandAck}})
	ahead := map[string]bool{}
	for _, e := range acks {
		if e.GetJobId() != running && e.GetTime().AsTime().Before(cancelled) {
			ahead[e.GetJobId()] = true
		}
	}
	if len(acks) < jobs || len(ahead) > jobs/2 {
		p.Errorf("%d large jobs arrived before the cancel, in %d acknowledgements", len(ahead), len(acks))
	}
}

func runEndlessSQL(p *phase) {
	const slots = 4
	// One row has thousands of slow matches, and SQLite cannot be interrupted between them.
	endless := "SELECT 0" + strings.Repeat(" + max("+strings.Repeat("a LIKE p, ", 100)+"0)", 50) +
		" FROM (SELECT hex(zeroblob(500000 + random() % 2)) a, '%' || hex(zeroblob(250)) || '1' p LIMIT 1)"
	agent := p.g.Agent("database")
	query := func(sql string, timeout int32) *apiv1.EnqueueJobRequest {
		args := expect.Must(json.Marshal(map[string]string{"sql": sql}))
		return &apiv1.EnqueueJobRequest{ServerId: agent.Name, Type: "QUERY", ArgsJson: string(args), TimeoutSec: timeout}
	}
	var ids []string
	for range slots {
		ids = append(ids, p.g.Enqueue(query(endless, 1)).GetId())
	}
	p.hold()
	for _, id := range ids {
		job := p.g.Await(id, apiv1.JobState_JOB_STATE_FAILED)
		if job.GetError().GetCode() != agentv1.ErrorCode_ERR_TIMEOUT {
			p.Errorf("an endless query ended with %v", job.GetError())
		}
	}
	p.mustRun(query("SELECT 1", 20))
}
