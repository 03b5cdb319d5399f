package backend

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/docs"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// exampleBodies has a valid body for each operation that takes an idempotency key and needs more than that.
var exampleBodies = map[string]string{
	"EnqueueJob":    `"server_id": "web-1", "type": "PING",`,
	"CreateBatch":   `"all": true, "type": "PING",`,
	"Query":         `"all": true, "sql": "SELECT 1",`,
	"CreateKey":     `"name": "a", "role": "ROLE_VIEWER",`,
	"CreateTenant":  `"name": "a",`,
	"CreateWebhook": `"url": "http://127.0.0.1:1",`,
	"AddPackage":    `"version": "1", "sha256": "00",`,
}

// bodiesWithoutKeyField has a body for each operation that takes the header, and has no such field at the top.
var bodiesWithoutKeyField = map[string]string{
	"PreviewJob":             `{"job": {"server_id": "web-1", "type": "PING"}}`,
	"PreviewBatch":           `{"batch": {"all": true, "type": "PING"}}`,
	"IssueKeyCertificate":    `{"csr_pem": "a"}`,
	"RotateOpampCertificate": `{}`,
	"SetConnectionSettings":  `{"all": true, "destinations": {}}`,
	"Rotate":                 `{}`,
}

func TestEachOperationThatDeclaresTheIdempotencyHeaderReadsIt(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	c := newCaller(t, g)
	var declared []string
	for id, op := range c.operations {
		if !slices.Contains(op.Parameters, parameter{Ref: idempotencyRef}) {
			continue
		}
		declared = append(declared, id)
		if body, ok := bodiesWithoutKeyField[id]; ok {
			got := c.refused(400, id+" abcdef12", body, "Idempotency-Key", strings.Repeat("k", 300)).get("error.message")
			if !strings.Contains(strings.ToLower(got), "idempotency") {
				t.Errorf("%s does not refuse a key that is too long: %s", id, got)
			}
			continue
		}
		call, body := id+" abcdef12", `{`+exampleBodies[id]+`"idempotency_key": "one"}`
		if op.RequestBody == nil {
			call, body = call+" ?idempotency_key=one", ""
		}
		if got := c.refused(400, call, body, "Idempotency-Key", "another").get("error.message"); !strings.Contains(got, "differs") {
			t.Errorf("%s does not compare the header with the field: %s", id, got)
		}
	}
	for _, id := range []string{"EnqueueJob", "CreateBatch", "RetryBatch", "Query", "CreateToken", "ApplyConfig", "DeleteConfig"} {
		if !slices.Contains(declared, id) {
			t.Errorf("%s does not declare the header", id)
		}
	}
}

func TestTheOpenAPIFileAndTheGatewayRefuseTheSameRequests(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	c := newCaller(t, g)
	sum := strings.Repeat("0", 64)
	for _, wrong := range []struct{ id, path, body string }{
		{"EnqueueJob", "/v1/jobs", `{"type": "PING"}`},
		{"EnqueueJob", "/v1/jobs", `{"server_id": "web-1"}`},
		{"EnqueueJob", "/v1/jobs", `{"server_id": "web-1", "type": "PING", "lanes": "a"}`},
		{"EnqueueJob", "/v1/jobs", `{"server_id": "web-1", "type": "PING", "timeout_sec": -1}`},
		{"EnqueueJob", "/v1/jobs", `{"server_id": "web-1", "type": "PING", "wait": "1m"}`},
		{"EnqueueJob", "/v1/jobs", `{"server_id": "web-1", "type": "PING", "args": {}, "args_json": "{}"}`},
		{"EnqueueJob", "/v1/jobs", `{"server_id": "web-1", "type": "SHELL"}`},
		{"EnqueueJob", "/v1/jobs", `{"server_id": "web-1", "type": "SHELL", "args": {"command": 1}}`},
		{"EnqueueJob", "/v1/jobs", `{"server_id": "web-1", "type": "SHELL", "args": {"command": "true", "usr": "a"}}`},
		{"PreviewJob", "/v1/jobs/preview", `{}`},
		{"PreviewJob", "/v1/jobs/preview", `{"job": {"server_id": "web-1", "type": "SHELL", "args": {"domain": "a"}}}`},
		{"CreateBatch", "/v1/batches", `{"all": true, "type": "SHELL", "args": {}}`},
		{"PreviewBatch", "/v1/batches/preview", `{"batch": {"all": true, "type": "SHELL", "args": {}}}`},
		{"ResolveJob", "/v1/jobs/ffffffff/resolve", `{"state": "JOB_STATE_RUNNING"}`},
		{"Query", "/v1/query", `{"all": true}`},
		{"UploadPackage", "/v1/uploads/" + sum, `{}`},
		{"AddPackage", "/v1/packages/a/versions", `{"kind": "addon", "version": "1"}`},
		{"AddPackage", "/v1/packages/a/versions", `{"kind": "addon", "sha256": "` + sum + `"}`},
		{"SetConnectionSettings", "/v1/opamp/connections/a", `{"all": true}`},
	} {
		op := c.operation(wrong.id)
		if c.validate(op.pointer+"/requestBody"+jsonSchema, wrong.body) == nil {
			t.Errorf("the OpenAPI file allows %s for %s", wrong.body, wrong.id)
		}
		refusal(t, g, http.StatusBadRequest, op.verb+" "+wrong.path, wrong.body, nil)
	}
}

func TestTheOpenAPIFileHasEachCommandAndRoomForOthers(t *testing.T) {
	t.Parallel()
	c := newContract(t, string(docs.OpenAPI))
	const request = "/components/schemas/EnqueueJobRequest"
	c.require("a custom command", request, `{"server_id": "a", "type": "CACHE_CLEAR", "args": {"any": [1]}}`)
	c.require("a custom command", request, `{"server_id": "a", "type": "CACHE_CLEAR"}`)
	for _, spec := range commandspec.Builtins() {
		c.require(spec.Type, request, fmt.Sprintf(`{"server_id": "a", "type": %q, "args_json": "{}"}`, spec.Type))
		for _, args := range []string{`{}`, `{"no_such_field": 1}`} {
			byFile := c.validate(request, fmt.Sprintf(`{"server_id": "a", "type": %q, "args": %s}`, spec.Type, args))
			if byGateway := spec.Check([]byte(args)); (byFile == nil) != (byGateway == nil) {
				t.Errorf("%s with %s: the file says %v, and the gateway %v", spec.Type, args, byFile, byGateway)
			}
		}
	}
}

func TestTheCheckOfRepliesIsStrict(t *testing.T) {
	t.Parallel()
	c := newContract(t, string(docs.OpenAPI))
	const chunk = `{"seq": "1", "stream": "OUTPUT_STREAM_STDOUT", "data": "YQ==", "skipped_bytes": "0"}`
	page := func(chunk string) string {
		return `{"chunks": [` + chunk + `], "next_page_token": "", "expired": false}`
	}
	schema := c.operation("GetJobOutput").pointer + "/responses/200" + jsonSchema
	c.require("a good reply", schema, page(chunk))
	for old, changed := range map[string]string{
		`"seq"`: `"undeclared": 1, "seq"`, `"1"`: `1`, `STDOUT`: `OTHER`, `"YQ=="`: `"!"`, `"0"`: `null`, `"seq": "1",`: ``,
	} {
		if c.validate(schema, page(strings.Replace(chunk, old, changed, 1))) == nil {
			t.Errorf("a reply with %s in place of %s passes", changed, old)
		}
	}
}

func TestAGeneratedTypeScriptClientWorks(t *testing.T) {
	t.Parallel()
	node := testbed.Program(t, "npm/node")
	g, witness := harness.Start(t), harness.NewWitness(t)
	g.Agent("web-1")
	dir := t.TempDir()
	file, ca, built := filepath.Join(dir, "openapi.json"), filepath.Join(dir, "ca.pem"), filepath.Join(dir, "client")
	check(t, os.WriteFile(file, []byte(servedOpenAPI(t, g)), 0o600))
	check(t, os.WriteFile(ca, []byte(profileOf(t, g).CA), 0o600))
	touchSources(t, "testdata/typescript", "../../tools/npm", "../../scripts/typescript.sh")

	env := append(os.Environ(), "YAKGATE_TOOLS="+testbed.ToolsDir(t), "NODE_EXTRA_CA_CERTS="+ca, "API_KEY="+profileOf(t, g).APIKey)
	runProgram(t, env, "../../scripts/typescript.sh", file, built)
	runProgram(t, env, node, filepath.Join(built, "client.js"), "https://"+g.APIAddr, witness.Mark("ran"))
	if n := witness.Count("ran"); n != 1 {
		t.Errorf("the command that was sent twice with one key ran %d times", n)
	}
}
