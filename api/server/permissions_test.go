package server_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// roles are in the order of their rights.
var roles = []string{"viewer", "enqueuer", "operator", "admin", "owner"}

// calls has every method: the lowest role that may call it, and a request. In that,
// $NAME is one of tenant.things, which another tenant must be told does not exist.
var calls = map[protoreflect.Name]struct{ role, request string }{
	"GetJob":       {"viewer", `{"id": "$JOB"}`},
	"WaitJob":      {"viewer", `{"id": "$JOB"}`},
	"ListJobs":     {"viewer", `{}`},
	"WatchJob":     {"viewer", `{"id": "$JOB"}`},
	"GetJobOutput": {"viewer", `{"id": "$JOB"}`},
	"ExplainJob":   {"viewer", `{"id": "$JOB"}`},
	"GetReceipt":   {"viewer", `{"id": "$JOB"}`},
	"EnqueueJob":   {"enqueuer", `{"server_id": "$SERVER", "type": "PING"}`},
	"PreviewJob":   {"enqueuer", `{"job": {"server_id": "$SERVER", "type": "PING"}}`},
	"CancelJob":    {"enqueuer", `{"id": "$JOB"}`},
	"ResolveJob":   {"operator", `{"id": "$JOB", "state": "JOB_STATE_FAILED"}`},
	"ReleaseJob":   {"operator", `{"id": "$JOB"}`},

	"GetBatch":         {"viewer", `{"id": "$BATCH"}`},
	"ListBatches":      {"viewer", `{}`},
	"ListBatchTargets": {"viewer", `{"id": "$BATCH"}`},
	"WatchBatch":       {"viewer", `{"id": "$BATCH"}`},
	"PreviewBatch":     {"enqueuer", `{"batch": {"all": true, "type": "PING"}}`},
	"CreateBatch":      {"enqueuer", `{"all": true, "type": "PING"}`},
	"PauseBatch":       {"enqueuer", `{"id": "$BATCH"}`},
	"ResumeBatch":      {"enqueuer", `{"id": "$BATCH"}`},
	"CancelBatch":      {"enqueuer", `{"id": "$BATCH"}`},
	"PreviewRetry":     {"enqueuer", `{"id": "$BATCH"}`},
	"RetryBatch":       {"enqueuer", `{"id": "$BATCH"}`},

	"Query": {"enqueuer", `{"server_id": "$SERVER", "sql": "SELECT 1"}`},

	"ListAgents":        {"viewer", `{}`},
	"GetAgent":          {"viewer", `{"name": "$SERVER"}`},
	"GetAgentLoad":      {"viewer", `{"name": "$SERVER"}`},
	"SummarizeFleet":    {"viewer", `{}`},
	"WatchStatus":       {"viewer", `{}`},
	"ListCommands":      {"viewer", `{"name": "$SERVER"}`},
	"LabelAgent":        {"operator", `{"name": "$SERVER", "set": {"env": "prod"}}`},
	"RenameAgent":       {"operator", `{"name": "$NEW_SERVER", "new_name": "$NEW_NAME"}`},
	"ListProblems":      {"viewer", `{}`},
	"DismissProblem":    {"operator", `{"name": "$SERVER", "subject": "nginx"}`},
	"ReleaseAgent":      {"operator", `{"name": "$SERVER"}`},
	"ApproveAgent":      {"operator", `{"name": "$SERVER"}`},
	"RevokeAgent":       {"operator", `{"name": "$NEW_SERVER"}`},
	"DecommissionAgent": {"operator", `{"name": "$NEW_SERVER"}`},

	"GetOpampAgent":            {"viewer", `{"name": "$SERVER"}`},
	"ListConnectionSettings":   {"viewer", `{}`},
	"RotateOpampCertificate":   {"operator", `{"name": "$SERVER"}`},
	"SetConnectionSettings":    {"operator", `{"name": "own", "all": true, "destinations": {"opamp": {}}}`},
	"DeleteConnectionSettings": {"operator", `{"name": "$NEW_SETTINGS"}`},

	"CreateToken": {"operator", `{}`},
	"ListTokens":  {"operator", `{}`},
	"RevokeToken": {"operator", `{"id": "$NEW_TOKEN"}`},

	"ListEvents":  {"viewer", `{"page_size": 1000}`},
	"WatchEvents": {"viewer", `{}`},

	"WhoAmI":        {"viewer", `{}`},
	"CreateKey":     {"admin", `{"name": "made", "role": "ROLE_VIEWER"}`},
	"ListKeys":      {"admin", `{}`},
	"RevokeKey":     {"admin", `{"id": "$NEW_KEY"}`},
	"CreateWebhook": {"admin", `{"url": "RECEIVER"}`},
	"ListWebhooks":  {"admin", `{}`},
	"DeleteWebhook": {"admin", `{"id": "$NEW_WEBHOOK"}`},

	"IssueKeyCertificate": {"viewer", fmt.Sprintf(`{"csr_pem": %q}`, certificateRequest)},

	"GetConfig":            {"viewer", `{"name": "$CONFIG"}`},
	"ListConfigs":          {"viewer", `{}`},
	"DiffConfig":           {"viewer", `{"name": "$CONFIG", "content": "a: 2"}`},
	"ListDrift":            {"viewer", `{"name": "$CONFIG"}`},
	"GetEffectiveConfig":   {"viewer", `{"name": "$SERVER"}`},
	"ListPackages":         {"viewer", `{}`},
	"GetRollout":           {"viewer", `{"id": "$ROLLOUT"}`},
	"ListRollouts":         {"viewer", `{}`},
	"ListRolloutTargets":   {"viewer", `{"id": "$ROLLOUT"}`},
	"ApplyConfig":          {"operator", `{"name": "$NEW_CONFIG", "kind": "opamp", "content": "a: 2", "all": true}`},
	"RollBackConfig":       {"operator", `{"name": "$NEW_CONFIG"}`},
	"DeleteConfig":         {"operator", `{"name": "$NEW_CONFIG"}`},
	"UploadPackage":        {"operator", `{"sha256": "$CONTENT", "size": 36}`},
	"AddPackage":           {"operator", `{"name": "added", "kind": "addon", "version": "1", "sha256": "$CONTENT"}`},
	"AssignPackage":        {"operator", `{"name": "$NEW_PACKAGE", "all": true}`},
	"DeletePackage":        {"operator", `{"name": "$NEW_PACKAGE"}`},
	"DeletePackageVersion": {"operator", `{"name": "$NEW_PACKAGE", "version": "1"}`},
	"PauseRollout":         {"operator", `{"id": "$ROLLOUT"}`},
	"ResumeRollout":        {"operator", `{"id": "$ROLLOUT"}`},
	"AbortRollout":         {"operator", `{"id": "$ROLLOUT"}`},

	"CreateTenant":   {"owner", `{"name": "$NEW_NAME"}`},
	"ListTenants":    {"owner", `{}`},
	"UpdateTenant":   {"owner", `{"name": "$TENANT", "max_waiting": 500}`},
	"ExportAudit":    {"owner", `{}`},
	"GetAuditStatus": {"owner", `{}`},
	"ListGateways":   {"owner", `{}`},
	"Rotate":         {"owner", `{}`},
	"CheckStore":     {"owner", `{}`},
	"Backup":         {"owner", `{}`},
}

// certificateRequest is for a P-256 key that was made for this test.
const certificateRequest = `-----BEGIN CERTIFICATE REQUEST-----
MIHJMHECAQAwDzENMAsGA1UEAwwEdGVzdDBZMBMGByqGSM49AgEGCCqGSM49AwEH
A0IABJ7FV1w+YM475B3yDhcrXCEWH4mZxLR+JWT+nDct9xibw1Dr4zd+fRXMyAJe
hEQ5FjlXf9ZSRjdMavL/HcPA11agADAKBggqhkjOPQQDAgNIADBFAiAqiZgsTFWG
qfk90h9b51JjS86Zj5wkBq05nP5ombqdqAIhAL9+HyEYfxQe5BhUxMiqP2FtP8N+
l+MuxEeXw6ObY0TI
-----END CERTIFICATE REQUEST-----`

// leaks is for the methods that make what they do not find. It is how a reply would
// show that they had found another tenant's.
var leaks = map[protoreflect.Name]*regexp.Regexp{
	"ApplyConfig":   regexp.MustCompile(`"version":\s*"2"`),
	"UploadPackage": regexp.MustCompile(`"received":\s*"36"`),
}

// tenant has one of everything, and a key for each role.
type tenant struct {
	*harness.Gateway
	id, server string
	headers    map[string]map[string]string // by role
	things     map[string]func() string
}

// fullHost has a full disk, so that its tenant has a problem to list.
type fullHost struct{}

func (fullHost) Describe(context.Context) *agentv1.Host { return &agentv1.Host{Fingerprint: "full"} }

func (fullHost) Status(context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	return &agentv1.SystemLoad{DiskPercent: 99, DiskTotalBytes: 1 << 30}, nil
}

func bearer(key string) map[string]string { return map[string]string{"authorization": "Bearer " + key} }

func newTenant(g *harness.Gateway, name, receiver string) *tenant {
	n := &tenant{id: must(g.Client.Access.CreateTenant(g.Context(), &apiv1.CreateTenantRequest{Name: name})).GetId(), headers: map[string]map[string]string{}}
	newKey := func(role apiv1.Role) *apiv1.CreateKeyResponse {
		return must(g.Client.Access.CreateKey(metadata.AppendToOutgoingContext(g.Context(), "yakgate-tenant", n.id), &apiv1.CreateKeyRequest{Name: name, Role: role}))
	}
	for _, role := range roles[:len(roles)-1] {
		n.headers[role] = bearer(newKey(apiv1.Role(apiv1.Role_value["ROLE_"+strings.ToUpper(role)])).GetSecret())
	}
	n.headers["owner"] = bearer(must(client.LoadProfile(g.Profile)).APIKey)
	n.headers["owner"]["yakgate-tenant"] = n.id
	n.Gateway = g.As(newKey(apiv1.Role_ROLE_ADMIN).GetSecret())
	c := n.Client
	newServer := func() string {
		name := uuid.NewString()
		n.LibraryAgents(1, func(_ int, c *agent.Config) {
			c.Name = name
			c.Host = fullHost{}
		})
		return n.AwaitAgent(name, (*apiv1.Agent).GetConnected).GetServerId()
	}
	n.server = newServer()
	n.AwaitAgent(n.server, func(a *apiv1.Agent) bool { return len(a.GetProblems()) > 0 })
	job := n.Await(n.Enqueue(&apiv1.EnqueueJobRequest{ServerId: n.server, Type: "PING"}).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)
	batch := must(c.Batches.CreateBatch(g.Context(), &apiv1.CreateBatchRequest{All: true, Type: "PING"}))
	newName := func() string { return "n" + uuid.NewString()[:8] }
	rollouts, content := apiv1.NewRolloutServiceClient(c.Conn()), fmt.Sprintf("%x", sha256.Sum256([]byte(n.id)))
	newConfig := func(name string) *apiv1.Rollout {
		return must(rollouts.ApplyConfig(g.Context(), &apiv1.ApplyConfigRequest{Name: name, Kind: "opamp", Content: "a: 1", All: true}))
	}
	newPackage := func(name string) string {
		must(rollouts.UploadPackage(g.Context(), &apiv1.UploadPackageRequest{Sha256: content, Size: int64(len(n.id)), Data: []byte(n.id)}))
		return must(rollouts.AddPackage(g.Context(), &apiv1.AddPackageRequest{Name: name, Kind: "addon", Version: "1", Sha256: content})).GetName()
	}
	newPackage("p-" + n.id)
	rollout := newConfig("c-" + n.id)
	n.things = map[string]func() string{
		"CONFIG": rollout.GetName, "ROLLOUT": rollout.GetId, "CONTENT": func() string { return content },
		"NEW_CONFIG":  func() string { return newConfig(newName()).GetName() },
		"NEW_PACKAGE": func() string { return newPackage(newName()) },
		"TENANT":      func() string { return n.id }, "SERVER": job.GetServerId, "JOB": job.GetId, "BATCH": batch.GetId,
		"NEW_NAME":   newName,
		"NEW_SERVER": newServer,
		"NEW_KEY":    func() string { return newKey(apiv1.Role_ROLE_VIEWER).GetKey().GetId() },
		"NEW_SETTINGS": func() string {
			req := &apiv1.SetConnectionSettingsRequest{Name: uuid.NewString(), All: true, Destinations: &apiv1.Destinations{Opamp: new(apiv1.Destination)}}
			return must(apiv1.NewOpampServiceClient(c.Conn()).SetConnectionSettings(g.Context(), req)).GetName()
		},
		"NEW_TOKEN": func() string {
			return must(c.Tokens.CreateToken(g.Context(), new(apiv1.CreateTokenRequest))).GetToken().GetId()
		},
		"NEW_WEBHOOK": func() string {
			return must(c.Webhooks.CreateWebhook(g.Context(), &apiv1.CreateWebhookRequest{Url: receiver})).GetWebhook().GetId()
		},
	}
	n.things["NEW_WEBHOOK"]()
	n.things["NEW_SETTINGS"]()
	return n
}

func (n *tenant) fill(request string) string {
	return os.Expand(request, func(name string) string { return n.things[name]() })
}

// shows reports whether a reply has anything of the tenant's.
func (n *tenant) shows(reply string) bool {
	return strings.Contains(reply, n.id) || strings.Contains(reply, n.server)
}

// served asks the gateway, by reflection and with no key, for its API's methods.
func served(d rawClient) (methods []protoreflect.MethodDescriptor) {
	stream := must(reflectionpb.NewServerReflectionClient(d.conn).ServerReflectionInfo(d.g.Context()))
	ask := func(req *reflectionpb.ServerReflectionRequest) *reflectionpb.ServerReflectionResponse {
		_ = stream.Send(req) // Recv reports any failure
		return must(stream.Recv())
	}
	services := ask(&reflectionpb.ServerReflectionRequest{MessageRequest: new(reflectionpb.ServerReflectionRequest_ListServices)}).GetListServicesResponse().GetService()
	set, seen := new(descriptorpb.FileDescriptorSet), map[string]bool{}
	for _, service := range services {
		req := &reflectionpb.ServerReflectionRequest{MessageRequest: &reflectionpb.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service.GetName()}}
		for _, data := range ask(req).GetFileDescriptorResponse().GetFileDescriptorProto() {
			if file := new(descriptorpb.FileDescriptorProto); proto.Unmarshal(data, file) == nil && !seen[file.GetName()] {
				set.File, seen[file.GetName()] = append(set.File, file), true
			}
		}
	}
	files := must(protodesc.NewFiles(set))
	for _, service := range services {
		if !strings.HasPrefix(service.GetName(), "grpc.") {
			all := must(files.FindDescriptorByName(protoreflect.FullName(service.GetName()))).(protoreflect.ServiceDescriptor).Methods()
			for i := range all.Len() {
				methods = append(methods, all.Get(i))
			}
		}
	}
	return methods
}

func TestEveryMethodAndRouteKeepsToItsRoleAndTenant(t *testing.T) {
	t.Parallel()
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(receiver.Close)
	g := harness.Start(t, harness.Flags("--heartbeat", "300ms", "--webhook-allow", "127.0.0.1"))
	d, ours, theirs := newRawClient(t, g), newTenant(g, "ours", receiver.URL), newTenant(g, "theirs", receiver.URL)
	methods := served(d)
	if len(methods) != len(calls) {
		t.Errorf("the gateway serves %d methods, and the table has %d", len(methods), len(calls))
	}
	for _, method := range methods {
		call, listed := calls[method.Name()]
		if !listed {
			t.Errorf("add %s to the table of calls", method.FullName())
			continue
		}
		template := strings.ReplaceAll(call.request, "RECEIVER", receiver.URL)
		for transport, send := range map[string]func(attempt) (string, error){"gRPC": d.overGRPC, "REST": d.overREST} {
			t.Run(fmt.Sprint(method.Name(), "/", transport), func(t *testing.T) {
				checkMethod(t, ours, theirs, call.role, template, leaks[method.Name()], func(headers map[string]string, request string, messages int) (string, error) {
					return send(attempt{method, headers, request, messages})
				})
			})
		}
	}
}

type caller func(headers map[string]string, request string, messages int) (string, error)

func checkMethod(t *testing.T, ours, theirs *tenant, least, template string, leak *regexp.Regexp, call caller) {
	request, lowest := ours.fill(template), slices.Index(roles, least)
	namesOurs := request != template
	refused := func(who string, headers map[string]string, code fault.Code) {
		if reply, err := call(headers, request, 1); !fault.Is(err, code) {
			t.Errorf("%s got %.300q and %v, want %s", who, reply, fault.From(err).Proto(), code)
		}
	}
	refused("no key", nil, fault.Unauthorized)
	refused("a wrong key", bearer("wrong"), fault.Unauthorized)
	refused("another tenant that names ours", map[string]string{"authorization": theirs.headers["admin"]["authorization"], "yakgate-tenant": ours.id}, fault.Forbidden)
	for _, role := range roles[:lowest] {
		refused(role, ours.headers[role], fault.Forbidden)
	}
	switch {
	case least == "owner":
		refused("another tenant", theirs.headers["admin"], fault.Forbidden)
	case leak != nil:
		if reply, err := call(theirs.headers["admin"], request, 1); err != nil || leak.MatchString(reply) {
			t.Errorf("another tenant got %.2000q and %v", reply, err)
		}
	case namesOurs:
		refused("another tenant", theirs.headers["admin"], fault.NotFound)
	default:
		if reply, err := call(theirs.headers["admin"], request, 6); err != nil || ours.shows(reply) || !theirs.shows(reply) {
			t.Errorf("another tenant got %.2000q and %v", reply, err)
		}
	}
	for i, role := range roles[lowest:] {
		if i > 0 {
			request = ours.fill(template)
		}
		reply, err := call(ours.headers[role], request, 1)
		if leak != nil && err == nil && !leak.MatchString(reply) {
			t.Errorf("%s got %.2000q, so a leak would not show", role, reply)
		}
		// A thing in the wrong state has been found, so the caller got that far.
		if err != nil && (!namesOurs || !fault.Is(err, fault.WrongState)) || least != "owner" && theirs.shows(reply) {
			t.Errorf("%s got %.2000q and %v", role, reply, fault.From(err).Proto())
		}
	}
}

func TestTheSecurityPageGivesEachMethodItsRole(t *testing.T) {
	documented := map[protoreflect.Name]string{}
	for line := range strings.Lines(string(must(os.ReadFile("../../docs/trust/security.md")))) {
		if cells := strings.Split(line, "|"); len(cells) == 5 && slices.Contains(roles, strings.TrimSpace(cells[1])) {
			for name := range strings.SplitSeq(cells[3], ",") {
				documented[protoreflect.Name(strings.Trim(name, " `"))] = strings.TrimSpace(cells[1])
			}
		}
	}
	for name, call := range calls {
		if documented[name] != call.role {
			t.Errorf("docs/trust/security.md gives %s to %q, want %s", name, documented[name], call.role)
		}
	}
	if len(documented) != len(calls) {
		t.Errorf("docs/trust/security.md has %d methods, want %d", len(documented), len(calls))
	}
}

func TestHealthNeedsNoKeyAndFollowsTheStore(t *testing.T) {
	t.Parallel()
	network := testbed.Proxy(t, testbed.Redis(t).Addr)
	g := harness.Start(t, harness.Store("redis://"+network.Addr), harness.Flags("--heartbeat", "200ms"))
	health := healthpb.NewHealthClient(newRawClient(t, g).conn)
	await := func(want healthpb.HealthCheckResponse_ServingStatus) {
		for _, service := range []string{"", apiv1.JobService_ServiceDesc.ServiceName} {
			g.Process.Await(want.String(), func() bool {
				reply, _ := health.Check(g.Context(), &healthpb.HealthCheckRequest{Service: service})
				return reply.GetStatus() == want
			})
		}
	}
	await(healthpb.HealthCheckResponse_SERVING)
	network.Cut()
	await(healthpb.HealthCheckResponse_NOT_SERVING)
	network.Heal()
	await(healthpb.HealthCheckResponse_SERVING)
}
