package server_test

import (
	"cmp"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// marker is in everything that another key orders, and in everything that its commands say.
const marker = "tr0ub4dor"

var base64Text = regexp.MustCompile(`[\w+/-]{12,}`)

// holds reports whether a reply has a text, as it is or inside any depth of base64.
func holds(reply, text string) bool {
	return strings.Contains(reply, text) || slices.ContainsFunc(base64Text.FindAllString(reply, -1), func(run string) bool {
		decoded, _ := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/").Replace(run))
		return holds(string(decoded), text)
	})
}

// tellers are commands that repeat their args in every way that a command has.
func tellers() []command.Command {
	tell := func(_ context.Context, job command.Job) (command.Result, error) {
		args := string(job.Args())
		if strings.Contains(args, marker) {
			args += marker // the agent masks a configuration's whole text, but not a part of it
		}
		job.Step(args, args)
		fmt.Fprintln(job.Stdout(), args)
		result := command.Result{
			Summary: args, Data: job.Args(), Artifacts: []*agentv1.Artifact{{Name: args, Kind: "file", Ref: args}},
		}
		switch {
		case strings.Contains(args, "fail"):
			return result, fault.New(fault.ExecutionFailed, "%s", args).With("args", args)
		case strings.Contains(args, "lose"):
			return result, fault.New(fault.OutcomeUnknown, "%s", args)
		}
		return result, nil
	}
	return []command.Command{
		{Spec: commandspec.Spec{Type: "TELL", Description: "Repeat the args.", Schema: `{"type": "object"}`}, Run: tell},
		{Spec: commandspec.MustBuiltin(commandspec.ConfigApply), Run: tell},
		{Spec: commandspec.MustBuiltin(commandspec.Ping), Run: tell},
	}
}

func tell(text string) *apiv1.EnqueueJobRequest {
	return &apiv1.EnqueueJobRequest{
		ServerId: "teller", Type: "TELL", ArgsJson: fmt.Sprintf(`{"text": %q}`, text), IdempotencyKey: uuid.NewString(),
	}
}

// plantMarker makes jobs, a batch, a configuration and a query with the marker, and points the tenant's things at them.
// It returns the jobs' IDs.
func (n *tenant) plantMarker(t *testing.T) (jobIDs []string) {
	ctx, c := n.Context(), n.Client
	for _, end := range []string{"succeed", "fail", "lose"} {
		job := n.Enqueue(tell(marker + " " + end))
		jobIDs = append(jobIDs, must(c.Wait(ctx, job.GetId())).GetId())
	}
	must(c.Fleet.LabelAgent(ctx, &apiv1.LabelAgentRequest{Name: "teller", Set: map[string]string{"tells": "yes"}}))
	batch := must(c.Batches.CreateBatch(ctx, &apiv1.CreateBatchRequest{
		Selector: "tells=yes", Type: "TELL", ArgsJson: tell(marker + " fail").GetArgsJson(), IdempotencyKey: "planted",
	}))
	rollout := must(c.Rollouts.ApplyConfig(ctx, &apiv1.ApplyConfigRequest{
		Name: "planted", Path: "app/app.yaml", Content: "fail: " + marker, All: true,
		Plan: &apiv1.RolloutPlan{Canary: "0", MaxFailures: "100%"},
	}))
	testbed.Eventually(t, "the batch and the roll-out have ended", func() bool {
		return must(c.Batches.GetBatch(ctx, &apiv1.GetBatchRequest{Id: batch.GetId()})).GetFinishedAt() != nil &&
			must(c.Rollouts.GetRollout(ctx, &apiv1.GetRolloutRequest{Id: rollout.GetId()})).GetFinishedAt() != nil
	})
	must(must(apiv1.NewQueryServiceClient(c.Conn()).Query(ctx, &apiv1.QueryRequest{ServerId: "teller", Sql: "SELECT '" + marker + "'"})).Recv())
	n.things["BATCH"], n.things["CONFIG"], n.things["ROLLOUT"] = batch.GetId, rollout.GetName, rollout.GetId
	return jobIDs
}

// revealing are the methods that show the marker to a key that may see all output.
var revealing = []protoreflect.Name{
	"GetJob", "WaitJob", "ListJobs", "WatchJob", "GetJobOutput", "ExplainJob", "GetReceipt", "CancelJob",
	"GetBatch", "ListBatchTargets", "WatchBatch", "CancelBatch", "RetryBatch", "ListEvents", "WatchEvents",
	"GetConfig", "DiffConfig", "ListDrift", "GetRollout", "ListRollouts", "ListRolloutTargets",
}

func TestNothingShowsAnotherKeysArgsOrOutputToAKeyThatSeesOnlyItsOwn(t *testing.T) {
	t.Parallel()
	posted := make(chan string, 1000)
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/limited" {
			posted <- string(must(io.ReadAll(r.Body)))
		}
	}))
	t.Cleanup(receiver.Close)
	g := harness.Start(t, harness.Flags("--heartbeat", "300ms", "--webhook-allow", "127.0.0.1"))
	d, n := newRawClient(t, g), newTenant(g, "ours", receiver.URL)
	n.LibraryAgents(1, func(_ int, c *agent.Config) { c.Name, c.Commands = "teller", tellers() })
	req := &apiv1.CreateKeyRequest{Name: "limited", Role: apiv1.Role_ROLE_ADMIN, OwnOutputOnly: true}
	key := must(n.Client.Access.CreateKey(g.Context(), req)).GetSecret()
	limited := g.As(key)
	webhook := &apiv1.CreateWebhookRequest{Url: receiver.URL + "/limited", Types: []string{"COMMAND_PROGRESS"}}
	must(limited.Client.Webhooks.CreateWebhook(g.Context(), webhook))
	jobIDs := n.plantMarker(t)
	own := limited.Await(limited.Enqueue(tell("its own words")).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED)

	// wantWithheld checks that a reply says what it lacks.
	wantWithheld := func(t *testing.T, reply string) {
		t.Helper()
		if holds(reply, marker) || !strings.Contains(reply, "withheld") {
			t.Errorf("got %.3000s", reply)
		}
	}
	for _, method := range served(d) {
		t.Run(string(method.Name()), func(t *testing.T) {
			call, listed := calls[method.Name()]
			if !listed {
				t.Fatalf("add %s to the table of calls", method.FullName())
			}
			send := func(headers map[string]string) string {
				messages := map[protoreflect.Name]int{"WatchStatus": 1, "WatchEvents": len(n.Events(nil))}[method.Name()]
				request := n.fill(strings.ReplaceAll(call.request, "RECEIVER", receiver.URL))
				return fmt.Sprint(d.overGRPC(attempt{method, headers, request, cmp.Or(messages, 1000)}))
			}
			for _, id := range jobIDs {
				n.things["JOB"] = func() string { return id }
				reply := send(bearer(key))
				if holds(reply, marker) {
					t.Errorf("got %.3000s", reply)
				}
				if slices.Contains(revealing, method.Name()) {
					wantWithheld(t, reply)
					if whole := send(n.headers["admin"]); !holds(whole, marker) {
						t.Errorf("a leak would not show, because even an admin gets %.3000s", whole)
					}
				}
				if !strings.Contains(call.request, "$JOB") {
					break
				}
			}
		})
	}

	t.Run("every job, the gateway's own included", func(t *testing.T) {
		for job, err := range limited.Client.ListJobs(g.Context(), new(apiv1.ListJobsRequest)) {
			whole := must(limited.Client.Jobs.GetJob(g.Context(), &apiv1.GetJobRequest{Id: must(job, err).GetId()}))
			if holds(whole.String(), marker) || whole.GetState() == apiv1.JobState_JOB_STATE_UNSPECIFIED {
				t.Errorf("got %v", whole)
			}
		}
		if own.GetWithheld() || !holds(own.GetArgs().String(), "own words") || !holds(own.GetResult().GetOutput(), "own words") {
			t.Errorf("its own job is %v", own)
		}
	})
	t.Run("the error in a batch's event", func(t *testing.T) {
		errorSeenBy := func(g *harness.Gateway) string {
			events := g.Events(&apiv1.EventFilter{Types: []string{"BATCH_STATE_CHANGED"}})
			i := slices.IndexFunc(events, func(e *apiv1.Event) bool { return e.GetDetails()["failed_server_name"] == "teller" })
			if i < 0 {
				t.Fatalf("no event names the failed server: %v", events)
			}
			return events[i].GetDetails()["error"]
		}
		wantWithheld(t, errorSeenBy(limited))
		if whole := errorSeenBy(n.Gateway); !holds(whole, marker) {
			t.Errorf("an admin gets %q", whole)
		}
	})
	t.Run("a repeated batch", func(t *testing.T) {
		_, err := limited.Client.Batches.CreateBatch(g.Context(), &apiv1.CreateBatchRequest{
			Selector: "tells=yes", Type: "TELL", ArgsJson: tell(marker + " fail").GetArgsJson(), IdempotencyKey: "planted",
		})
		expect.Fault(t, err, fault.Conflict, "did not order")
	})
	t.Run("its webhook", func(t *testing.T) {
		// The events of one server arrive in order, and its own job came last.
		for ctx := g.Context(); ; {
			select {
			case body := <-posted:
				if strings.Contains(body, "own words") {
					return
				}
				wantWithheld(t, body)
			case <-ctx.Done():
				t.Fatal("the progress of its own job never arrived")
			}
		}
	})

	web := func(method, path, body string, header http.Header) (http.Header, string) {
		req := must(http.NewRequestWithContext(g.Context(), method, "https://"+g.APIAddr+path, strings.NewReader(body)))
		req.Header = header
		reply, err := d.web.RoundTrip(req)
		expect.OK(err)
		defer reply.Body.Close()
		return reply.Header, string(must(io.ReadAll(reply.Body)))
	}
	t.Run("Replicante", func(t *testing.T) {
		const actions = "/replicante/teller/api/unstable/actions/"
		id, admin := uuid.NewString(), http.Header{"Authorization": {n.headers["admin"]["authorization"]}}
		action := fmt.Sprintf(`{"action_id": %q, "args": {"text": %q}}`, id, marker)
		web(http.MethodPost, actions+"schedule/agent.replicante.io/test.ping", action, admin)
		if _, whole := web(http.MethodGet, actions+"info/"+id, "", admin); !holds(whole, marker) {
			t.Errorf("an admin gets %s", whole)
		}
		_, reply := web(http.MethodGet, actions+"info/"+id, "", http.Header{"Authorization": {"Bearer " + key}})
		wantWithheld(t, reply)
	})
	t.Run("the console", func(t *testing.T) {
		form := http.Header{"Content-Type": {"application/x-www-form-urlencoded"}}
		signedIn, _ := web(http.MethodPost, "/console/sign-in", "key="+key, form)
		cookie, _, _ := strings.Cut(signedIn.Get("Set-Cookie"), ";")
		for path, heading := range map[string]string{"jobs/" + jobIDs[0]: "Timeline", "batches/$BATCH": "Waves", "rollouts/$ROLLOUT": "Waves"} {
			_, page := web(http.MethodGet, n.fill("/console/"+path), "", http.Header{"Cookie": {cookie}})
			if wantWithheld(t, page); !strings.Contains(page, heading) {
				t.Errorf("%s is not shown: %s", path, page)
			}
		}
	})
}
