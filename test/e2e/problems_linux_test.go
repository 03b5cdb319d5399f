package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/webserver"
)

// withDeliveries are the flags of a gateway that notices problems quickly, and may post to a defaultWebhook.
var withDeliveries = harness.Flags("--heartbeat", "300ms", "--webhook-allow", "127.0.0.1")

// defaultWebhook receives what a webhook without types gets.
type defaultWebhook struct {
	t      *testing.T
	mu     sync.Mutex
	events []*apiv1.Event
}

func newDefaultWebhook(t *testing.T, g *harness.Gateway) *defaultWebhook {
	w := &defaultWebhook{t: t}
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
		var body struct{ Data json.RawMessage }
		text, _ := io.ReadAll(req.Body)
		event := new(apiv1.Event)
		if json.Unmarshal(text, &body) == nil && protojson.Unmarshal(body.Data, event) == nil {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.events = append(w.events, event)
		}
	}))
	t.Cleanup(server.Close)
	must(g.Client.Webhooks.CreateWebhook(g.Context(), &apiv1.CreateWebhookRequest{Url: server.URL}))(t)
	return w
}

// await waits for a delivery that has some details, and returns all of its details.
func (w *defaultWebhook) await(eventType string, details map[string]string) (all map[string]string) {
	w.t.Helper()
	testbed.Eventually(w.t, fmt.Sprint("a delivery of ", eventType, " with ", details), func() bool {
		w.mu.Lock()
		defer w.mu.Unlock()
		return slices.ContainsFunc(w.events, func(e *apiv1.Event) bool {
			all = e.GetDetails()
			return e.GetType() == eventType && audit.HasDetails(e, details)
		})
	})
	return all
}

// wantProblemHistory checks the starts and the clearings of a subject's problems, which are given by their reasons.
func wantProblemHistory(t *testing.T, g *harness.Gateway, subject string, want ...string) {
	t.Helper()
	filter := &apiv1.EventFilter{
		Types: []string{audit.ProblemStarted, audit.ProblemCleared}, Details: map[string]string{"subject": subject},
	}
	got := mapped(g.Events(filter), func(e *apiv1.Event) string {
		if e.GetType() == audit.ProblemStarted {
			return "started"
		}
		return e.GetDetails()["reason"]
	})
	if !slices.Equal(got, want) {
		t.Errorf("the problems of %s went %q, want %q", subject, got, want)
	}
}

// awaitOpenProblem waits until the metrics count a problem of a kind, and checks that the CLI shows its message.
func awaitOpenProblem(t *testing.T, g *harness.Gateway, kind, message string) {
	t.Helper()
	testbed.Eventually(t, "the metric of "+kind, func() bool {
		_, metrics := g.Ops("/metrics")
		series := fmt.Sprintf("yakgate_problems{kind=%q} ", kind)
		return strings.Contains(metrics, series) && !strings.Contains(metrics, series+"0")
	})
	for _, args := range [][]string{{"agent", "problems"}, {"agent", "get", "web"}} {
		if printed := g.CLI(args...); !strings.Contains(printed.Stdout, message) {
			t.Errorf("%s does not show %q: %+v", args, message, printed)
		}
	}
}

// awaitHeartbeats waits for twice as many heartbeats as a problem needs to start.
func awaitHeartbeats(t *testing.T, g *harness.Gateway) {
	t.Helper()
	beats := 0
	for status, err := range g.Client.WatchStatus(g.Context(), &apiv1.WatchStatusRequest{Name: "web"}) {
		must(status, err)(t)
		if beats++; beats == 6 {
			return
		}
	}
}

func TestAStoppedPHPFPMIsAProblemUnlessItWasStoppedOnPurpose(t *testing.T) {
	t.Parallel()
	g, dir := harness.Start(t, withDeliveries), t.TempDir()
	installed, _ := filepath.Glob("/usr/sbin/php-fpm*")
	binary := testbed.Program(t, filepath.Base(append(installed, "php-fpm")[0]))
	webserver.WriteFile(t, dir+"/fpm.conf", fmt.Sprintf("[global]\npid = %s/pid\nerror_log = %[1]s/log\n[www]\n"+
		"user = nobody\ngroup = nogroup\nlisten = %s\npm = ondemand\npm.max_children = 1\n", dir, testbed.FreeAddr(t)))
	stopByHand := func() {
		text, _ := os.ReadFile(dir + "/pid")
		if pid, _ := strconv.Atoi(strings.TrimSpace(string(text))); pid > 0 {
			_ = syscall.Kill(pid, syscall.SIGTERM)
		}
	}
	t.Cleanup(stopByHand)
	hook := newDefaultWebhook(t, g)
	g.Agent("web", harness.AgentConfig(fmt.Sprintf("services: {php-fpm: {binary: %q, config_file: %q}}", binary, dir+"/fpm.conf")))
	run := func(commandType string, want agentv1.ServiceState) {
		succeed(g, &apiv1.EnqueueJobRequest{ServerId: "web", Type: commandType, ArgsJson: `{"service": "php-fpm"}`})
		g.AwaitAgent("web", func(a *apiv1.Agent) bool { return a.GetServiceStates()["php-fpm"] == want })
	}
	const up, down = agentv1.ServiceState_SERVICE_STATE_RUNNING, agentv1.ServiceState_SERVICE_STATE_STOPPED
	isDown := func(a *apiv1.Agent) bool {
		return slices.ContainsFunc(a.GetProblems(), func(p *apiv1.Problem) bool { return p.GetSubject() == "php-fpm" })
	}

	run("SERVICE_START", up)
	run("SERVICE_STOP", down)
	awaitHeartbeats(t, g)
	wantProblemHistory(t, g, "php-fpm")

	run("SERVICE_START", up)
	stopByHand()
	hook.await(audit.AgentStateChanged, map[string]string{
		"server_name": "web", "service.php-fpm": down.String(), "previous_service.php-fpm": up.String(),
	})
	started := hook.await(audit.ProblemStarted, map[string]string{"server_name": "web", "kind": "service_down", "subject": "php-fpm"})
	awaitOpenProblem(t, g, "service_down", started["message"])
	if printed := g.CLI("agent", "list").Stdout; !strings.Contains(printed, "php-fpm down") {
		t.Errorf("the list is\n%s", printed)
	}
	g.Kill()
	g.Start()
	awaitHeartbeats(t, g)
	run("SERVICE_START", up)
	hook.await(audit.ProblemCleared, map[string]string{"subject": "php-fpm", "reason": "recovered"})

	stopByHand()
	g.AwaitAgent("web", isDown)
	if printed := g.CLI("agent", "dismiss", "web", "php-fpm"); printed.Code != 0 {
		t.Errorf("dismissing it gave %+v", printed)
	}
	awaitHeartbeats(t, g)
	wantProblemHistory(t, g, "php-fpm", "started", "recovered", "started", "dismissed")
}

func TestADataDiskThatFillsIsAProblemUntilItHasRoom(t *testing.T) {
	t.Parallel()
	g, data := harness.Start(t, withDeliveries), t.TempDir()
	// The agent runs in a mount namespace of its own, which has a small file system.
	launcher := filepath.Join(t.TempDir(), "yak-agent")
	script := fmt.Sprintf("#!/bin/sh\nexec %q -rm sh -c '%q -t tmpfs -o size=1m,nr_inodes=50 tmpfs %q && exec %q \"$@\"' sh \"$@\"\n",
		testbed.Program(t, "unshare"), testbed.Program(t, "mount"), data, harness.Binary(t, "yak-agent"))
	if err := os.WriteFile(launcher, []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	hook, a := newDefaultWebhook(t, g), g.Agent("web", harness.Executable(launcher))

	succeed(g, a.Shell(fmt.Sprintf("head -c 1000000 /dev/zero > '%s/big'", data)))
	started := hook.await(audit.ProblemStarted, map[string]string{"server_name": "web", "kind": "disk_full", "subject": data})
	awaitOpenProblem(t, g, "disk_full", "95% of its space")
	succeed(g, a.Shell(fmt.Sprintf("rm '%s/big'", data)))
	hook.await(audit.ProblemCleared, map[string]string{"subject": data, "message": started["message"]})

	succeed(g, a.Shell(fmt.Sprintf("cd '%s' && touch $(seq 48)", data)))
	g.AwaitAgent("web", func(a *apiv1.Agent) bool { return strings.Contains(fmt.Sprint(a.GetProblems()), "of its inodes") })
	must(g.Client.Fleet.DecommissionAgent(g.Context(), &apiv1.DecommissionAgentRequest{Name: "web"}))(t)
	wantProblemHistory(t, g, data, "started", "recovered", "started", "agent_revoked")
}

func TestAFailingRenewalIsAProblemUntilTheCertificateIsReplaced(t *testing.T) {
	t.Parallel()
	// It is due after 20 s, and must not have expired when it is first applied.
	h := newHost(t, webserver.Start(t, "nginx"), 30*time.Second, withDeliveries)
	hook := newDefaultWebhook(t, h.g)
	h.createSite("shop.test")
	hook.await(audit.AgentStateChanged, map[string]string{"changes": "sites", "site.shop.test": "kind=static web_server=nginx"})
	h.secure("shop.test", true)
	mistake := filepath.Join(h.IncludeDir, "mistake.conf")
	webserver.WriteFile(t, mistake, "no_such_directive on;\n")

	name := h.described().GetCertificates()[0].GetName()
	started := hook.await(audit.ProblemStarted, map[string]string{"server_name": "web", "kind": "renewal_failing", "subject": name})
	h.g.Await(started["job_id"], failed)
	awaitOpenProblem(t, h.g, "renewal_failing", started["message"])

	if err := os.Remove(mistake); err != nil {
		t.Fatal(err)
	}
	h.secure("shop.test", true)
	hook.await(audit.ProblemCleared, map[string]string{"subject": name, "reason": "recovered"})
	if history := h.g.Events(&apiv1.EventFilter{Types: []string{audit.ProblemStarted}, Actor: "service:renewal"}); len(history) != 1 {
		t.Errorf("the problem started %d times", len(history))
	}
}

func TestDeliveriesNameTheServerTheCommandAndTheError(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, withDeliveries)
	hook, a := newDefaultWebhook(t, g), g.Agent("web")
	hook.await(audit.AgentStateChanged, map[string]string{
		"server_name": "web", "changes": "state", "previous_state": "AGENT_STATE_OFFLINE", "state": "AGENT_STATE_ONLINE",
	})
	g.Enqueue(a.Shell("exit 3"))
	job := hook.await(audit.CommandError, map[string]string{"server_name": "web", "type": "SHELL", "exit_code": "3"})
	if job["code"] != "ERR_EXECUTION_FAILED" || !strings.Contains(job["reason"], "3") {
		t.Errorf("the job's delivery has %v", job)
	}
	req := &apiv1.CreateBatchRequest{All: true, Type: "SHELL", ArgsJson: `{"command": "exit 4"}`}
	id := must(g.Client.Batches.CreateBatch(g.Context(), req))(t).GetId()
	batch := hook.await(audit.BatchStateChanged, map[string]string{"batch_id": id, "type": "SHELL", "failed_server_name": "web"})
	if batch["error"] == "" {
		t.Errorf("the batch's delivery has %v", batch)
	}
	hook.await(audit.CommandError, map[string]string{"server_name": "web", "owner_id": id, "exit_code": "4"})
}
