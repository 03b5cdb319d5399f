package server_test

import (
	"slices"
	"testing"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protojson"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

// unknownJob makes a job whose outcome is unknown, on a new server with the label env. It also
// makes a job there that succeeds.
func unknownJob(g *harness.Gateway, env string) (id string) {
	a := g.Agent("web-" + env)
	must(g.Client.Fleet.LabelAgent(g.Context(), &apiv1.LabelAgentRequest{Name: a.Name, Set: map[string]string{"env": env}}))
	g.Await(g.Enqueue(a.Shell("true")).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)
	id = g.Await(g.Enqueue(a.Shell("sleep 120")).GetId(), apiv1.JobState_JOB_STATE_RUNNING).GetId()
	must(g.Client.Fleet.DecommissionAgent(g.Context(), &apiv1.DecommissionAgentRequest{Name: a.Name}))
	return g.Await(id, apiv1.JobState_JOB_STATE_UNKNOWN).GetId()
}

func TestAKeyListsOnlyItsOwnJobsThatNeedAttention(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	prod, staging := unknownJob(g, "prod"), unknownJob(g, "staging")
	other := must(g.Client.Access.CreateTenant(g.Context(), &apiv1.CreateTenantRequest{Name: "other"})).GetId()
	own := must(g.Client.Access.WhoAmI(g.Context(), new(apiv1.WhoAmIRequest))).GetTenant().GetId()
	method := apiv1.File_yakgate_api_v1_jobs_proto.Services().ByName("JobService").Methods().ByName("ListJobs")
	raw := newRawClient(t, g)

	for name, c := range map[string]struct {
		tenant, selector string
		want             []string
	}{
		"whole tenant":   {own, "", []string{staging, prod}},
		"selector":       {own, "env=prod", []string{prod}},
		"another tenant": {other, "", nil},
	} {
		ctx := metadata.AppendToOutgoingContext(g.Context(), "yakgate-tenant", c.tenant)
		key := must(g.Client.Access.CreateKey(ctx, &apiv1.CreateKeyRequest{Name: "reader", Role: apiv1.Role_ROLE_VIEWER, Selector: c.selector})).GetSecret()
		listed := map[string][]*apiv1.Job{"the Go client": nil}
		for job, err := range g.As(key).Client.ListJobs(g.Context(), &apiv1.ListJobsRequest{NeedsAttention: true, PageSize: 1}) {
			listed["the Go client"] = append(listed["the Go client"], must(job, err))
		}
		for transport, send := range map[string]func(attempt) (string, error){"gRPC": raw.overGRPC, "REST": raw.overREST} {
			page := new(apiv1.ListJobsResponse)
			if err := protojson.Unmarshal([]byte(must(send(attempt{method, bearer(key), `{"needs_attention": true}`, 1}))), page); err != nil {
				t.Fatal(err)
			}
			listed[transport] = page.GetJobs()
		}
		for transport, jobs := range listed {
			if !slices.EqualFunc(jobs, c.want, func(job *apiv1.Job, id string) bool {
				return job.GetId() == id && job.GetAttentionReason() == apiv1.AttentionReason_ATTENTION_REASON_OUTCOME_UNKNOWN
			}) {
				t.Errorf("%s over %s: got %v, want the unknown jobs %v", name, transport, jobs, c.want)
			}
		}
	}
}
