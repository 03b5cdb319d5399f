package backend

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/open-telemetry/opamp-go/protobufs"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/docs"
	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func toTheEnd(event) bool { return true }

func onlyOne(event) bool { return false }

func TestEveryRouteAnswersAsTheOpenAPIFileSays(t *testing.T) {
	t.Parallel()
	opampAddr, hook := testbed.FreeAddr(t), newReceiver(t)
	g := harness.Start(t, harness.Flags("--heartbeat", "1s", "--webhook-allow", "127.0.0.1",
		"--opamp-listen", opampAddr, "--opamp-trust-on-first-use"))
	c := newCaller(t, g)
	want(t, "the served file", string(c.ok("GetOpenAPI", "")), string(docs.OpenAPI))
	types := `"` + strings.Join(audit.Types(), `", "`) + `"`
	hookID := c.ok("CreateWebhook", fmt.Sprintf(`{"url": %q, "types": [%s]}`, hook.url, types)).get("webhook.id")
	g.Agent("web-1")

	c.callJobs()
	c.callStuckJobs()
	c.callBatches()
	c.callQueries()
	c.callFleet()
	c.callProblems()
	c.callOpAMP(opampAddr)
	c.callConfigs()
	c.callPackages()
	c.callAccess()
	c.callAdmin()

	c.ok("ListEvents ?page_size=1000", "")
	c.ok("ListEvents ?filter.types=JOB_ENQUEUED&filter.details[type]=SHELL&newest_first=true", "")
	c.stream("WatchEvents ?filter.types=TENANT_CREATED", "", onlyOne)
	hook.await(t, audit.BackupMade)
	c.ok("ListWebhooks", "")
	c.ok("DeleteWebhook "+hookID, "")
	hook.mu.Lock()
	defer hook.mu.Unlock()
	for _, d := range hook.accepted {
		c.checkDelivery(d)
	}

	for id := range c.operations {
		if !c.succeeded[id] && id != webhookDelivery {
			t.Errorf("no reply of %s was checked; add a call to this test", id)
		}
	}
}

func (c *caller) callJobs() {
	const request = `{"server_id": "web-1", "type": "SHELL", "args": {"command": "echo out; exit 3", "secret_env": {"A": "b"}},
		"metadata": {"site": "7"}, "timeout_sec": 60}`
	c.ok("PreviewJob", `{"job": `+request+`}`)
	id := c.ok("EnqueueJob", request, "Idempotency-Key", "first").get("id")
	want(c.t, "the events of a job", fmt.Sprint(c.stream("WatchJob "+id+" ?after_seq=0", "", toTheEnd)), "[job output]")
	want(c.t, "the exit code", c.ok("WaitJob "+id+" ?timeout=60s", "").get("result.exit_code"), "3")
	c.ok("GetJob "+id, "")
	c.ok("GetJobOutput "+id, "")
	c.ok("ExplainJob "+id, "")
	c.ok("GetReceipt "+id, "")
	ping := c.ok("EnqueueJob", `{"server_id": "web-1", "type": "PING", "args_json": "{}", "wait": "0.5s"}`).get("id")
	c.ok("WaitJob "+ping, "")
	c.ok("ListJobs ?metadata[site]=7&states=JOB_STATE_FAILED&since=2020-01-01T00:00:00Z", "")

	c.refused(400, "ListJobs ?page_token=wrong", "")
	c.refused(401, "ListJobs", "", "Authorization", "")
	c.refused(404, "GetJob ffffffff", "")
	c.refused(404, "WatchJob ffffffff", "")
	c.refused(409, "EnqueueJob", shellJob("true"), "Idempotency-Key", "first")
}

// callStuckJobs replaces an agent, which makes its running job unknown and holds those that wait.
func (c *caller) callStuckJobs() {
	old, gate := c.g.Agent("old"), newGate(c.t)
	defer gate.open(c.t)
	running := c.g.Enqueue(old.Shell(gate.wait())).GetId()
	c.g.Await(running, apiv1.JobState_JOB_STATE_RUNNING)
	waiting := c.g.Enqueue(old.Shell("true")).GetId()
	next := c.g.NewAgent("old")
	next.Token = c.ok("CreateToken", fmt.Sprintf(`{"server_id": %q, "replace": true, "ttl": "600s"}`, old.ServerID)).get("secret")
	next.Start()
	c.g.Await(running, apiv1.JobState_JOB_STATE_UNKNOWN)
	testbed.Eventually(c.t, "the job to be held", func() bool { return c.ok("GetJob "+waiting, "").get("hold_reason") != "" })
	c.ok("ListJobs ?needs_attention=true", "")
	c.ok("ResolveJob "+running, `{"state": "JOB_STATE_FAILED", "reason": "looked"}`)
	c.g.AwaitAgent(old.ServerID, (*apiv1.Agent).GetConnected)
	c.ok("ReleaseJob "+waiting, "")
	c.ok("WaitJob "+waiting+" ?timeout=60s", "")
	next.Kill()
	c.ok("CancelJob "+c.g.Enqueue(next.Shell("true")).GetId(), `{"reason": "not needed"}`)
	c.g.AwaitAgent(old.ServerID, func(a *apiv1.Agent) bool { return !a.GetConnected() })
}

func (c *caller) callBatches() {
	const failing = `{"all": true, "type": "SHELL", "args": {"command": "false"}, "max_parallel": "50%", "expires_sec": 1}`
	c.ok("PreviewBatch", `{"batch": `+failing+`}`)
	id := c.ok("CreateBatch", failing).get("id")
	c.stream("WatchBatch "+id, "", toTheEnd)
	c.ok("GetBatch "+id, "")
	c.ok("ListBatchTargets "+id, "")
	c.ok("PreviewRetry "+id, "")
	c.stream("WatchBatch "+c.ok("RetryBatch "+id, `{"include_skipped": true}`).get("id"), "", toTheEnd)

	id = c.ok("CreateBatch", `{"servers": ["web-*"], "type": "PING", "soak_sec": 3600}`).get("id")
	c.ok("PauseBatch "+id, "")
	c.ok("ResumeBatch "+id, "")
	c.ok("CancelBatch "+id, `{"reason": "enough"}`)
	c.ok("ListBatches", "")
}

func (c *caller) callQueries() {
	const values = `{"all": true, "sql": "SELECT 'a', 9007199254740993, 1.5, NULL, x'00ff', 9e999"}`
	result := c.ok("Query", values)
	if !strings.Contains(result.get("rows"), `["web-1","a",9007199254740993,1.5,null,"AP8=","Infinity"]`) || result.get("failed") == "[]" {
		c.t.Errorf("want a row of web-1 and a failure of the offline server, got %s", result)
	}
	c.stream("Query", values, toTheEnd)
	want(c.t, "a whole answer's error", c.ok("Query", `{"server_id": "web-1", "sql": "SELECT 1"}`).get("error"), "null")
	want(c.t, "a wrong query's columns", c.ok("Query", `{"server_id": "web-1", "sql": "SELECT * FROM nothing_here"}`).get("columns"), "[]")
}

func (c *caller) callFleet() {
	c.stream("WatchStatus ?name=web-1", "", onlyOne)
	c.ok("ListAgents ?selector=host/os", "")
	c.ok("GetAgent web-1", "")
	c.ok("GetAgentLoad web-1", "")
	c.ok("SummarizeFleet ?group_by=host/os&connected=true", "")
	c.ok("ListCommands ?name=web-1", "")
	c.ok("LabelAgent web-1", `{"set": {"env": "test"}, "remove": ["rack"]}`)
	c.ok("RenameAgent old", `{"new_name": "spare"}`)
	c.ok("RevokeAgent spare", `{"reason": "sold"}`)
	c.ok("DecommissionAgent spare", "")

	// Two agents with one identity are quarantined.
	original, twin := c.g.Agent("twin"), c.g.NewAgent("twin")
	original.Stop()
	check(c.t, os.CopyFS(twin.Dir, os.DirFS(original.Dir)))
	original.Start()
	twin.Start()
	c.g.AwaitAgent("twin", func(a *apiv1.Agent) bool { return a.GetState() == apiv1.AgentState_AGENT_STATE_QUARANTINED })
	original.Kill()
	twin.Kill()
	c.ok("ReleaseAgent twin", "")
}

// callProblems adds an agent whose one service then stops.
func (c *caller) callProblems() {
	stopped := newGate(c.t)
	config := fmt.Sprintf(`services: {redis: {status: [/bin/sh, -c, "test ! -e '%s'"], reload: [/bin/true], test: [/bin/true]}}`, stopped)
	agent := c.g.Agent("cache", harness.AgentConfig(config))
	defer agent.Kill()
	c.g.AwaitAgent("cache", func(a *apiv1.Agent) bool {
		return a.GetServiceStates()["redis"] == agentv1.ServiceState_SERVICE_STATE_RUNNING
	})
	stopped.open(c.t)
	testbed.Eventually(c.t, "the problem", func() bool { return strings.Contains(c.ok("ListProblems", "").get("problems"), "redis") })
	c.ok("GetAgent cache", "")
	c.ok("DismissProblem cache", `{"subject": "redis"}`)
}

// callOpAMP adds the agent collector@host, which then says nothing more.
func (c *caller) callOpAMP(address string) {
	attribute := func(key, value string) []*protobufs.KeyValue {
		return []*protobufs.KeyValue{{Key: key, Value: &protobufs.AnyValue{Value: &protobufs.AnyValue_StringValue{StringValue: value}}}}
	}
	poll := func(sequence uint64) {
		body, err := proto.Marshal(&protobufs.AgentToServer{
			InstanceUid: []byte("0123456789abcdef"), Capabilities: 65535, SequenceNum: sequence,
			AgentDescription: &protobufs.AgentDescription{
				IdentifyingAttributes: attribute("service.name", "collector"), NonIdentifyingAttributes: attribute("host.name", "host"),
			},
			EffectiveConfig: &protobufs.EffectiveConfig{ConfigMap: &protobufs.AgentConfigMap{
				ConfigMap: map[string]*protobufs.AgentConfigObject{"collector": {Body: []byte("level: warn")}},
			}},
		})
		check(c.t, err)
		req, err := http.NewRequestWithContext(c.g.Context(), http.MethodPost, "https://"+address+"/v1/opamp", bytes.NewReader(body))
		check(c.t, err)
		req.Header.Set("Content-Type", "application/x-protobuf")
		answer := roundTrip(c.t, c.g, req)
		defer answer.Body.Close()
		want(c.t, "the OpAMP poll", answer.Status, "200 OK")
	}
	poll(0)
	c.ok("ApproveAgent collector@host", "")
	poll(1)
	c.ok("GetOpampAgent collector@host", "")
	c.ok("GetEffectiveConfig collector@host", "")
	c.ok("RotateOpampCertificate collector@host", "")
	c.ok("SetConnectionSettings own", `{"all": true, "destinations": {"own_logs": {"endpoint": "https://logs.invalid/", "headers": {"a": "b"}}}}`)
	c.ok("ListConnectionSettings", "")
	c.ok("DeleteConnectionSettings own", "")
}

func (c *caller) awaitRollout(started reply) {
	c.t.Helper()
	testbed.Eventually(c.t, "the roll-out to end", func() bool {
		return c.ok("GetRollout "+started.get("id"), "").get("finished_at") != "null"
	})
}

func (c *caller) callConfigs() {
	// This roll-out stays open, because its one target never answers.
	id := c.ok("ApplyConfig collector", `{"kind": "opamp", "all": true, "content": "level: info", "plan": {"soak_sec": 3600}}`).get("id")
	testbed.Eventually(c.t, "the first wave", func() bool { return c.ok("GetRollout "+id, "").get("wave") == "1" })
	c.ok("PauseRollout "+id, "")
	c.ok("ResumeRollout "+id, "")
	c.ok("ListDrift collector", "")
	c.ok("AbortRollout "+id, "")
	c.ok("ListRolloutTargets "+id, "")

	// No agent takes pipelines, so these end at once.
	for _, level := range []string{"info", "debug"} {
		c.awaitRollout(c.ok("ApplyConfig logs", `{"kind": "pipeline", "all": true, "content": "level: `+level+`"}`))
	}
	c.ok("GetConfig logs ?version=1", "")
	c.ok("DiffConfig logs", `{"from_version": "1"}`)
	c.ok("ListConfigs", "")
	c.awaitRollout(c.ok("RollBackConfig logs", ""))
	c.ok("DeleteConfig logs ?plan.soak_sec=0", "")
	c.ok("ListRollouts", "")
}

func (c *caller) callPackages() {
	content := []byte("the content of a package")
	sum := fmt.Sprintf("%x", sha256.Sum256(content))
	c.ok("UploadPackage "+sum, fmt.Sprintf(`{"size": %d, "offset": "0", "data": %q}`, len(content), base64.StdEncoding.EncodeToString(content)))
	for _, version := range []string{"1", "2"} {
		c.ok("AddPackage plugin", fmt.Sprintf(`{"version": %q, "kind": "addon", "sha256": %q}`, version, sum))
	}
	c.awaitRollout(c.ok("AssignPackage plugin", `{"version": "2", "selector": "env=nowhere", "priority": 0}`))
	c.ok("ListPackages", "")
	c.ok("DeletePackageVersion plugin 1", "")
	c.ok("DeletePackage plugin", "")
}

func (c *caller) callAccess() {
	c.ok("CreateTenant", `{"name": "other"}`)
	c.ok("UpdateTenant other", `{"enqueue_rate": 5}`)
	c.ok("ListTenants", "")
	want(c.t, "the tenant", c.ok("WhoAmI", "", "Yakgate-Tenant", "other").get("tenant.name"), "other")
	c.ok("RevokeToken "+c.ok("CreateToken", "").get("token.id"), "")
	if line := c.ok("CreateToken", `{"install": true, "install_options": {"name": "web-9"}}`).get("install.command"); !strings.HasSuffix(line, " --name=web-9") {
		c.t.Errorf("the install command is %q", line)
	}
	c.ok("ListTokens", "")
	c.ok("IssueKeyCertificate", fmt.Sprintf(`{"csr_pem": %q}`, certificateRequest(c.t)))

	key := c.ok("CreateKey", `{"name": "panel", "role": "ROLE_OPERATOR", "own_output_only": true, "ttl": "3600s"}`)
	limited := []string{"Authorization", "Bearer " + key.get("secret")}
	c.ok("CreateToken", "", limited...)
	c.ok("ListJobs", "", limited...)
	c.ok("ListBatches", "", limited...)
	c.refused(403, "ListKeys", "", limited...)
	c.ok("ListKeys", "")
	// A revocation ends a stream that has begun, with an error event.
	revoked := false
	names := c.stream("WatchEvents ?filter.types=KEY_CREATED", "", func(event) bool {
		if !revoked {
			c.ok("RevokeKey "+key.get("key.id"), `{"descendants": true}`)
		}
		revoked = true
		return true
	}, limited...)
	want(c.t, "the events of a revoked key", fmt.Sprint(names), "[error message]")
}

func certificateRequest(t *testing.T) []byte {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	der, err := x509.CreateCertificateRequest(rand.Reader, new(x509.CertificateRequest), key)
	check(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der})
}

func (c *caller) callAdmin() {
	c.ok("ListGateways", "")
	c.ok("ExportAudit", "")
	c.ok("GetAuditStatus", "")
	c.stream("CheckStore", "", toTheEnd)
	c.ok("Rotate", "")
	c.ok("Backup", "")
}
