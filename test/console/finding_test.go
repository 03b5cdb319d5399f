package console_test

import (
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

func ping(g *harness.Gateway, name string) string {
	return g.Await(g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: name, Type: "PING"}).GetId(), apiv1.JobState_JOB_STATE_SUCCEEDED).GetId()
}

func (b *tab) search(text string) {
	b.t.Helper()
	b.fill("#search", text)
	b.leave(`document.querySelector("#search").form.requestSubmit()`)
}

func TestOneSearchBoxFindsAgentsJobsAndBatches(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.LibraryAgents(3, nil)
	job := ping(g, "lib-1")
	batch := must(g.Client.Batches.CreateBatch(g.Context(), &apiv1.CreateBatchRequest{All: true, Type: "PING"})).GetId()
	b := signedIn(t, g, ownerKey(g))
	b.search("LIB")
	b.see("#found-agents", "lib-0")
	b.see("#found-agents", "lib-2")
	b.checkLayout("search")
	b.search("b-2")
	b.see("h1", "lib-2")
	for list, id := range map[string]string{"jobs": job, "batches": batch} {
		b.open("/console/" + list)
		b.see("table", id[:8])
		for _, typed := range []string{" " + id[:8], id} {
			b.search(typed)
			if at := eval[string](b, "location.pathname"); at != "/console/"+list+"/"+id {
				t.Errorf("%q leads to %s", typed, at)
			}
		}
	}
	b.search(markup)
	b.see("main", "Nothing matches")
	b.inert("h1")
	b.open("/console/audit?job=" + job[:8])
	b.see("#live-events", "job enqueued")
}

func TestTheAuditLogIsFilteredByActor(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.LibraryAgents(2, nil)
	others := ping(g, "lib-0")
	own := ping(g.As(newKey(g, apiv1.Role_ROLE_ENQUEUER).GetSecret()), "lib-0")
	b := signedIn(t, g, ownerKey(g))
	for _, actor := range []string{"night-shift", "key:night-shift"} {
		b.open("/console/audit")
		b.fill("[name=actor]", actor)
		b.follow("main .filters button")
		b.see("#live-events", own[:8])
		b.lacks("#live-events", others[:8], "agent enrolled")
	}
	b.open("/console/audit?type=AGENT_ENROLLED&agent=lib-0")
	for _, actor := range []string{b.text(`#live-events [href*="actor="]`), "lib-0", "agent:lib-0"} {
		b.open("/console/audit?actor=" + actor)
		b.see("#live-events", "agent enrolled")
		b.lacks("#live-events", "lib-1", "job enqueued")
	}
}

func TestAnAgentIsRenamed(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.LibraryAgents(2, nil)
	b := signedIn(t, g, ownerKey(g), "status of 409")
	rename := func(name string) {
		t.Helper()
		b.click("#rename summary")
		b.fill("#rename [name=name]", name)
		b.follow("#rename button")
	}
	b.open("/console/agents/lib-0")
	rename("lib-1")
	b.see("[role=alert]", "lib-1")
	b.follow("#return")
	b.see("h1", "lib-0")
	if typed := b.value("#rename[open] [name=name]"); typed != "lib-1" {
		t.Fatalf("after the refusal the form has %q", typed)
	}
	b.click("#rename summary")
	rename("shop-1")
	b.see("h1", "shop-1")
}

func TestADecommissionedAgentKeepsItsName(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	a := g.Agent("shop-1")
	job := ping(g, a.Name)
	b := signedIn(t, g, ownerKey(g), "status of 404")
	must(g.Client.Fleet.DecommissionAgent(g.Context(), &apiv1.DecommissionAgentRequest{Name: a.ServerID}))
	b.open("/console/audit")
	b.see("#live-events .name", "shop-1")
	b.open("/console/jobs")
	b.see("#job-"+job, "shop-1")
	b.follow("#job-" + job + " .name a")
	b.see("h1", "shop-1")
	b.see(".head .state", "decommissioned")
	b.see("#job-"+job, "PING")
	b.checkLayout("agent-decommissioned")

	// Its name is free, so running its job again must not go by the name.
	b.open("/console/run?again=" + job)
	if to := b.value("[name=to]"); to != "" || b.count("[role=alert]") > 0 {
		t.Errorf("its job would run again on %q: %s", to, b.text("[role=alert]"))
	}
	b.see("#decommissioned", "shop-1 is decommissioned; choose another agent")
	for list, row := range map[string]string{"jobs": "PING", "audit": "agent enrolled"} {
		b.open("/console/" + list + "?agent=shop-1")
		b.see("[role=alert]", "A decommissioned agent is found only by its ID")
		b.open("/console/" + list + "?agent=" + a.ServerID)
		b.see("table", row)
	}
}

func TestAPhoneKeepsTimeActorAndOutcomeBesideALongName(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	name := strings.Repeat("w", 97)
	madeUpFleet(g, 1, func(c *agent.Config) { c.Name = name })
	author := g.As(must(g.Client.Access.CreateKey(g.Context(), &apiv1.CreateKeyRequest{
		Name: "night-shift-" + name[:50], Role: apiv1.Role_ROLE_OPERATOR,
	})).GetSecret())
	author.Token()
	batch := must(author.Client.Batches.CreateBatch(g.Context(), &apiv1.CreateBatchRequest{
		All: true, Type: "SERVICE_RELOAD", ArgsJson: `{"service": "nginx"}`,
	})).GetId()
	b := signedIn(t, g, ownerKey(g))
	b.visit("long-batch", "batches/"+batch, ".head .state", "succeeded")
	job := must(g.Client.Jobs.ListJobs(g.Context(), new(apiv1.ListJobsRequest))).GetJobs()[0].GetId()
	rollOut(author, "gzip on;", 0)

	for _, page := range []struct{ name, path, row, want string }{
		{"jobs", "jobs", "#job-" + job, "night-shift,nginx is reloaded," + name},
		{"batches", "batches", "#batch-" + batch, "night-shift,1 of 1 succeeded"},
		{"rollouts", "rollouts", "tbody tr", "night-shift"},
		{"tokens", "tokens", "tbody tr", "night-shift,active"},
		{"audit", "audit?type=JOB_ENQUEUED", "tbody tr", "night-shift," + name},
		{"agent", "agents/" + name, "#job-" + job, "night-shift,nginx is reloaded"},
	} {
		b.open("/console/" + page.path)
		b.usePhone()
		for want := range strings.SplitSeq(page.want, ",") {
			if !strings.Contains(b.text(page.row), want) {
				t.Errorf("on a phone, the row of %s lacks %q: %s", page.name, want, b.text(page.row))
			}
		}
		if !eval[bool](b, `document.querySelector(%s)?.checkVisibility() ?? false`, quoted(page.row+" time")) {
			t.Errorf("on a phone, the row of %s has no time", page.name)
		}
		b.checkLayout("long-" + page.name)
	}
	b.visit("long-fleet", "", "#live-agents", name)
	b.visit("long-job", "jobs/"+job, "h1", name)
	b.open("/console/run?to=" + name)
	b.follow(mainButton)
	b.checkLayout("long-preview")
}

func TestMessagesNameTheConsolesOwnButtonsAndLabels(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	a := g.Agent("web-1")
	failed := g.Await(g.Enqueue(a.Shell("exit 3")).GetId(), apiv1.JobState_JOB_STATE_FAILED).GetId()
	b := signedIn(t, g, ownerKey(g), "status of 4")
	says := func(want string) {
		t.Helper()
		if text := b.text("main .notice"); !strings.Contains(text, want) {
			t.Errorf("it says %q, without %q", text, want)
		}
		b.lacks("main .notice", "yakgate ", "_", "List", "enqueue")
	}
	for path, want := range map[string]string{
		"agents/nobody": "“Fleet”", "batches/" + failed: "“Batches”", "jobs?page=%21": "first page", "jobs/" + failed: "“Run again”",
	} {
		b.open("/console/" + path)
		says(want)
	}
	for form, want := range map[string]string{"max_parallel=0": "Wave size: ", "max_failures=x": "Budget: ", "soak=99999": "Soak: "} {
		b.open("/console/run?target=all&" + form)
		b.follow(mainButton)
		says(want)
	}

	b.open("/console/jobs/" + failed)
	b.follow("#again")
	if b.value(commandField) != "exit 3" || b.count("#inexact") != 0 || b.value("[name=to]") != "web-1" {
		t.Errorf("the form has %q for %q", b.value(commandField), b.value("[name=to]"))
	}
}

func TestAPhoneShowsAQuerysValuesBesideALongName(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent(strings.Repeat("w", 97))
	b := signedIn(t, g, ownerKey(g))
	b.usePhone()
	b.open("/console/query?target=all&sql=SELECT+42+AS+n")
	b.follow(mainButton)
	b.see("#answer td + td", "42")
	if right := eval[float64](b, `document.querySelector("#answer td + td").getBoundingClientRect().right`); right > phoneWidth {
		t.Errorf("the value ends at %v, on a screen of %d", right, phoneWidth)
	}
}
