package chaos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/signing/receipt"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// layout says what a site is made of.
type layout struct {
	gateways, hosts, agentsEach int
	heartbeat                   time.Duration
	// store gives each gateway its URL, and the proxies behind that.
	store func(*testing.T) (string, links)
	flags []string
	// firstOnly shuts the agents' way to every other gateway, from the start.
	firstOnly bool
	// gatewayProgram is empty for the real one.
	gatewayProgram, agentProgram string
}

// site is an installation with a proxy on every link, and the record of what happened to it.
type site struct {
	t        *testing.T
	gateways []*gateway
	hosts    []*host
	// serverIDs is of all the hosts' agents.
	serverIDs []string
	witness   *harness.Witness

	mu      sync.Mutex // guards history
	history history
}

type gateway struct {
	*harness.Gateway
	storeURL                         string
	toStore, fromAgents, fromClients links
	// caller goes through fromClients, and tries each call once.
	caller *client.Client
}

// host is a process with several agents, which share its faults.
type host struct {
	*testbed.Process
	name              string
	agents, serverIDs []string
	// toGateways is in the order of the site's gateways.
	toGateways links
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startSite(t *testing.T, l layout) *site {
	s := &site{t: t, witness: harness.NewWitness(t), history: history{heartbeat: l.heartbeat}}
	options := []harness.Option{
		harness.Executable(l.gatewayProgram), harness.Flags(l.flags...),
		harness.Flags("--heartbeat", l.heartbeat.String(), "--audit-dir", t.TempDir()),
	}
	for i := range l.gateways {
		g := new(gateway)
		if g.storeURL, g.toStore = l.store(t); i == 0 {
			g.Gateway = harness.Start(t, append(options, harness.Store(g.storeURL))...)
		} else {
			g.Gateway = s.gateways[0].Peer(harness.Store(g.storeURL))
		}
		g.fromClients = links{testbed.Proxy(t, g.APIAddr)}
		profile, err := client.LoadProfile(g.Profile)
		must(t, err)
		profile.Address = g.fromClients[0].Addr
		g.caller, err = client.New(profile, client.WithRetry(0))
		must(t, err)
		t.Cleanup(func() { _ = g.caller.Close() })
		s.gateways = append(s.gateways, g)
	}
	for i := range l.hosts {
		s.startHost(fmt.Sprint("host-", i), l)
	}
	t.Cleanup(s.keepLogs)
	return s
}

func (s *site) startHost(name string, l layout) {
	h, first := &host{name: name}, s.gateways[0]
	for i := range l.agentsEach {
		h.agents = append(h.agents, fmt.Sprint(name, "-", i))
	}
	var addrs []string
	for _, g := range s.gateways {
		proxy := testbed.Proxy(s.t, g.AgentAddr)
		h.toGateways, g.fromAgents, addrs = append(h.toGateways, proxy), append(g.fromAgents, proxy), append(addrs, proxy.Addr)
	}
	if l.firstOnly {
		h.toGateways[1:].fail((*testbed.TCPProxy).Cut)
	}
	cmd := exec.Command(l.agentProgram, "-names", strings.Join(h.agents, ","), "-gateways", strings.Join(addrs, ","),
		"-token", first.Token(&apiv1.CreateTokenRequest{Uses: uint32(l.agentsEach)}), "-state-dir", s.t.TempDir(), "-file", s.witness.Path)
	cmd.Env = []string{} // so that no HTTPS_PROXY steers it
	h.Process = testbed.StartCmd(s.t, cmd)
	for _, agent := range h.agents {
		h.serverIDs = append(h.serverIDs, first.AwaitAgent(agent, (*apiv1.Agent).GetConnected).GetServerId())
	}
	s.hosts, s.serverIDs = append(s.hosts, h), append(s.serverIDs, h.serverIDs...)
}

// keepLogs saves a failed run's whole logs, which `go test -artifacts` keeps.
func (s *site) keepLogs() {
	if !s.t.Failed() {
		return
	}
	logs := map[string]string{}
	for i, g := range s.gateways {
		logs[fmt.Sprint("gateway-", i)] = g.Log()
	}
	for _, h := range s.hosts {
		logs[h.name] = h.Log()
	}
	for _, f := range s.history.faults {
		logs["faults"] += f.String() + "\n"
	}
	for name, text := range logs {
		must(s.t, os.WriteFile(filepath.Join(s.t.ArtifactDir(), name+".log"), []byte(text), 0o600))
	}
}

func (s *site) record(change func(*history)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.history)
}

// awaitSealedLog waits until the first gateway reads the store and finds every event sealed.
// An export must otherwise seal the rest itself, and that commit fails whenever a replica of
// Redis is slow to answer.
func (s *site) awaitSealedLog() {
	testbed.Eventually(s.t, "the audit log to be sealed", func() bool {
		status, err := s.gateways[0].Client.Audit.GetAuditStatus(s.t.Context(), new(apiv1.GetAuditStatusRequest))
		return err == nil && status.GetUnsealed() == 0
	})
}

func (s *site) awaitOpenJobs() {
	c := s.gateways[0].Client
	// A client may have read an end that a failover then dropped, and the agent sends again.
	open := &apiv1.ListJobsRequest{PageSize: 1000, States: []apiv1.JobState{queued, dispatched, accepted, running}}
	waiting, stop := context.WithTimeout(s.t.Context(), followTimeout)
	defer stop()
	for job, err := range c.ListJobs(waiting, open) {
		if err == nil {
			_, err = c.Wait(waiting, job.GetId())
		}
		if err != nil {
			s.t.Logf("waiting for the last jobs: %v", err) // the checker names them
			break
		}
	}
}

// conclude waits for the jobs that are still open, and completes the history with the
// witness file and the audit log. The clients must have stopped.
func (s *site) conclude() *history {
	ctx, cancel := context.WithTimeout(s.t.Context(), 10*time.Minute)
	defer cancel()
	s.awaitOpenJobs()
	s.readAuditLog(ctx, s.gateways[0].Client)

	text, err := os.ReadFile(s.witness.Path)
	must(s.t, err)
	s.history.starts = map[string]int{}
	for word := range strings.FieldsSeq(string(text)) {
		s.history.starts[word]++
	}
	return &s.history
}

// readAuditLog takes the events from a verified export, which has those too that
// retention has dropped from the store.
func (s *site) readAuditLog(ctx context.Context, c *client.Client) {
	status, err := c.Audit.GetAuditStatus(ctx, new(apiv1.GetAuditStatusRequest))
	must(s.t, err)
	pin, err := signing.ParsePin(status.GetPin())
	must(s.t, err)
	file, err := os.Create(filepath.Join(s.t.ArtifactDir(), "audit.jsonl"))
	must(s.t, err)
	defer file.Close()
	must(s.t, export(ctx, c, file))
	report, err := receipt.VerifyEvents(file, pin, func(e *apiv1.Event, abandoned bool) error {
		if !abandoned {
			s.history.events = append(s.history.events, e)
		}
		return nil
	})
	must(s.t, err)
	s.history.flaws = report.GetFindings()
}

// export writes the audit log to an empty file, and leaves the file ready to be read.
func export(ctx context.Context, c *client.Client, file *os.File) error {
	stream, err := c.Audit.ExportAudit(ctx, new(apiv1.ExportAuditRequest))
	for err == nil {
		var chunk *apiv1.ExportAuditResponse
		if chunk, err = stream.Recv(); err == nil {
			_, err = file.Write(chunk.GetData())
		}
	}
	if errors.Is(err, io.EOF) {
		_, err = file.Seek(0, io.SeekStart)
	}
	return err
}
