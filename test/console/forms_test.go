package console_test

import (
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
	"github.com/google/uuid"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

const (
	commandField = `[name="args/command"]`
	secretName   = `[name="args/secret_env:name"]`
	secretValue  = `[name="args/secret_env"]`
	mainButton   = "main button.primary"
)

func countTokens(g *harness.Gateway) int {
	return len(must(g.Client.Tokens.ListTokens(g.Context(), new(apiv1.ListTokensRequest))).GetTokens())
}

func TestAReloadMakesNoSecondToken(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/tokens")
	b.follow(mainButton)
	b.see("#line", "--token")
	b.reload()
	b.see("#live-tokens", "active")
	b.follow(`nav [href="/console/jobs"]`)
	b.back()
	b.see("#live-tokens", "active")
	if n := countTokens(g); n != 1 {
		t.Fatalf("there are %d tokens", n)
	}
	b.follow(mainButton)
	if n := countTokens(g); n != 2 {
		t.Fatalf("a second press leaves %d tokens", n)
	}

	// A browser without scripts sends the same form again.
	plain := signIn(t, g, ownerKey(g))
	_, page := plain.get("/console/tokens")
	for range 2 {
		plain.post("/console/tokens", url.Values{"once": {field(page, "once")}})
	}
	if n := countTokens(g); n != 3 {
		t.Errorf("one form that was sent twice leaves %d tokens", n)
	}
}

func TestAGatewayWithNoAgentToServeStillMakesATokenAndSaysWhatIsMissing(t *testing.T) {
	t.Parallel()
	alone := filepath.Join(t.TempDir(), "yakgate")
	must(0, os.WriteFile(alone, must(os.ReadFile(harness.Binary(t, "yakgate"))), 0o700)) //nolint:gosec // it is a program
	g := harness.Start(t, harness.Executable(alone))
	plain := signIn(t, g, ownerKey(g))
	_, form := plain.get("/console/tokens")
	for range 2 {
		_, page := plain.post("/console/tokens", url.Values{"once": {field(form, "once")}})
		if !strings.Contains(page, "yak-agent-linux-amd64") || !strings.Contains(page, "--token yakt1_") || countTokens(g) != 1 {
			t.Errorf("there are %d tokens, and the page is\n%s", countTokens(g), page)
		}
	}
}

func TestAReloadRunsNoShellCallAgain(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	witness := harness.NewWitness(t)
	sql := "SELECT line FROM shell('" + strings.ReplaceAll(witness.Mark("ran"), "'", "''") + "; echo answered')"
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/query?to=web-1")
	b.fill("[name=sql]", sql)
	b.follow(mainButton)
	b.see("#answer", "answered")
	b.reload()
	b.follow(`nav [href="/console/jobs"]`)
	b.back()
	if n := witness.Count("ran"); n != 1 || b.value("[name=sql]") != sql {
		t.Fatalf("it ran %d times, and the form has %q", n, b.value("[name=sql]"))
	}
	b.follow(mainButton)
	if n := witness.Count("ran"); n != 2 {
		t.Fatalf("after a second press it has run %d times", n)
	}

	// A browser without scripts sends the same form again.
	plain := signIn(t, g, ownerKey(g))
	_, page := plain.get("/console/query")
	for range 2 {
		_, answer := plain.post("/console/query", url.Values{"once": {field(page, "once")}, "to": {"web-1"}, "sql": {sql}})
		if !strings.Contains(answer, ">answered<") {
			t.Errorf("the answer is %s", answer)
		}
	}
	if n := witness.Count("ran"); n != 3 {
		t.Errorf("after one form was sent twice it has run %d times", n)
	}
}

func TestABareSecretIsRefusedAndNotShown(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	b := signedIn(t, g, ownerKey(g), "status of 400")
	const pem = "-----BEGIN PRIVATE KEY-----\nMC4CAQAwBQYDK2VwBCIEIHunter2=\n-----END PRIVATE KEY-----"
	for _, c := range []struct{ field, secret string }{
		{secretValue, "aHunter2c2VjcmV0IGtleQ="},
		{secretValue, "a+Hunter2/c2VjcmV0IGtleQ=="},
		{secretValue, "Hunter2=x"},
		{secretValue, pem},
		{secretName, "Hunter2"},
	} {
		b.open("/console/run?type=SHELL&to=web-1&args/command=true")
		b.fill(c.field, c.secret)
		b.follow(mainButton)
		if strings.Contains(b.html(), "Hunter2") || !strings.Contains(b.text("[role=alert]"), "secret_env") {
			t.Fatalf("after %q the page says:\n%s", c.secret, b.text("main"))
		}
	}

	b.fill(commandField, `printf '%s\n' "$KEY" | wc -l; [ "$OTHER" = 'b3RoZXI=' ] && echo same`)
	b.fill(secretName, "KEY")
	b.fill(secretValue, pem)
	b.click(`[data-add-row="args/secret_env"]`)
	b.fill(".pair:last-of-type "+secretValue, "OTHER=b3RoZXI=")
	b.checkLayout("run-secrets")
	b.follow(mainButton)
	b.see("pre", `"KEY": "[secret]"`)
	if kept := eval[string](b, "JSON.stringify([history.state, sessionStorage, localStorage])"); strings.Contains(b.html()+kept, "Hunter2") {
		t.Errorf("the preview has the secret, or the browser keeps it: %s", kept)
	}
	b.follow("#confirm")
	b.see("#output", "3\nsame")
}

func TestBackLeadsToTheFilledFormAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	witness := harness.NewWitness(t)
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/run?type=SHELL")
	b.fill("[name=to]", "web-1")
	b.fill(commandField, witness.Mark("ran"))
	b.follow(mainButton)
	b.see("h1", "Run SHELL on web-1?")
	b.back()
	if b.value(commandField) != witness.Mark("ran") || b.value("[name=to]") != "web-1" {
		t.Fatalf("Back from the preview has lost the form: %q", b.value(commandField))
	}
	b.follow(mainButton)
	b.follow("#confirm")
	b.see("#explanation", "It succeeded")
	b.back()
	b.see("h1", "Run ")
	b.reload()
	if n := witness.Count("ran"); n != 1 || b.value(commandField) != witness.Mark("ran") {
		t.Errorf("it ran %d times, and the form has %q", n, b.value(commandField))
	}
}

func TestAFormSurvivesANewSignIn(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	witness := harness.NewWitness(t)
	b := signedIn(t, g, ownerKey(g))
	signInAgainAfter := func(button string) {
		t.Helper()
		must(chromedp.Call(b.ctx, network.ClearBrowserCookies, struct{}{}))
		b.follow(button)
		b.see("main", "Your session has ended")
		b.fill("[name=key]", ownerKey(g))
		b.follow(mainButton)
	}
	b.open("/console/run?type=SHELL")
	b.click("[name=target][value=all]")
	b.fill(commandField, witness.Mark("ran"))
	b.fill(`[name="args/stdin"]`, "hunter2")
	b.fill("[name=canary]", "1")
	signInAgainAfter(mainButton)
	if b.value(commandField) != witness.Mark("ran") || b.value("[name=canary]") != "1" || b.count("[value=all]:checked") != 1 {
		t.Fatalf("the form is lost; the page says:\n%s", b.text("main"))
	}
	b.see("#secrets-lost", "stdin")

	b.follow(mainButton)
	signInAgainAfter("#confirm")
	if witness.Count("ran") != 0 || b.value(commandField) != witness.Mark("ran") {
		t.Fatalf("signing in has run the command, or lost the form:\n%s", b.text("main"))
	}

	b.open("/console/query")
	b.fill("[name=sql]", "SELECT 6 * 7")
	b.fill("[name=to]", "web-1")
	signInAgainAfter(mainButton)
	b.follow(mainButton)
	b.see("#answer", "42")
}

func TestAPreviewRefusesWhatTheRunWould(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--heartbeat", "1s"))
	agents := madeUpFleet(g, 3)
	good, offline, revoked := agents[0].Config.Name, agents[1].Config.Name, agents[2].Config.Name
	g.LibraryAgents(1, nil) // It does not allow SERVICE_RELOAD.
	agents[1].Stop()
	must(g.Client.Fleet.RevokeAgent(g.Context(), &apiv1.RevokeAgentRequest{Name: revoked}))
	b := signedIn(t, g, ownerKey(g), "status of 4")
	preview := func(form string) {
		t.Helper()
		b.open("/console/run?type=SERVICE_RELOAD&args/service=nginx&" + form)
		b.follow(mainButton)
	}
	for form, want := range map[string]string{
		"to=" + revoked: "revoked", "timeout=999999999&to=" + good: "Timeout: must be",
	} {
		preview(form)
		if b.count("#confirm") > 0 || !strings.Contains(b.text("[role=alert]"), want) {
			t.Errorf("the preview of %s says:\n%s", form, b.text("main"))
		}
	}
	expected := uuid.NewString()
	g.Token(&apiv1.CreateTokenRequest{ServerId: expected})
	preview("to=" + expected)
	b.see(".notice", "has not enrolled yet")
	preview("to=lib-0")
	b.see(".notice", "SERVICE_RELOAD")
	g.AwaitAgent(offline, func(a *apiv1.Agent) bool { return a.GetState() == apiv1.AgentState_AGENT_STATE_OFFLINE })
	preview("to=" + offline)
	b.see(".notice", "offline")

	preview("target=servers&servers=lib-0,+*-web-*&max_parallel=1&max_failures=1")
	b.see("h1", "on 3 agents?")
	b.see("#budget", "2 agents already count against it")
	b.see("#expected", offline)
	b.see("#expected", "lib-0")
	b.lacks("#expected", good)
	b.lacks("main", "max_failures", "ignore_unreachable")
	b.checkLayout("preview-budget")
}

func TestEqualQueryErrorsAreGrouped(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	g.Agent("web-2")
	for _, a := range g.LibraryAgents(2, nil) {
		a.Stop()
	}
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/query?target=all&sql=SELECT+*+FROM+nowhere")
	b.follow(mainButton)
	b.see("#incomplete", "web-2")
	if text := b.text("#incomplete"); strings.Count(text, "such table") != 1 || strings.Count(text, "2 failed") != 2 {
		t.Errorf("the errors are:\n%s", text)
	}
	b.lacks("main", "yakgate ", "GetAgent")
	b.checkLayout("query-errors")
}

func TestTheQueryPageListsTheTablesThatAnAgentHas(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/query?to=web-1")
	b.click("#tables summary")
	b.checkLayout("query-tables")
	listed := eval[string](b, `[...document.querySelectorAll("#tables dt")].map(
		name => name.textContent.split("(")[0] + ": " + name.nextElementSibling.textContent).sort().join("\n")`)
	b.fill("[name=sql]", "SELECT table_name || ': ' || group_concat(name, ', ') FROM table_columns GROUP BY table_name")
	b.follow(mainButton)
	offered := eval[string](b, `[...document.querySelectorAll("#answer td + td")].map(cell => cell.textContent).sort().join("\n")`)
	if listed != offered || !strings.Contains(listed, "filesystem: name, mount_on") {
		t.Errorf("the page lists\n%s\nand the agent has\n%s", listed, offered)
	}
}
