package console_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

// gate is a shell command that waits until it is opened.
func gate(t *testing.T) (wait string, open func()) {
	path := filepath.Join(t.TempDir(), "open")
	return fmt.Sprintf("until [ -e '%s' ]; do sleep 0.05; done", path), func() {
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAnAgentGoesDegradedAndOfflineWithoutAReload(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--heartbeat", "2s"))
	b := signedIn(t, g, ownerKey(g))
	b.see("#live-map", "No agents yet")
	sameLoad := b.mark()
	b.fill("[name=selector]", "half typed")

	a := g.Agent(markup)
	row := "#agent-" + a.ServerID
	b.see(row, "online")
	b.inert(row)
	b.inert("#live-map")
	eval[bool](b, `(document.querySelector("%s a").focus(), true)`, row)
	a.Kill()
	for _, state := range []string{"degraded", "offline"} {
		b.see(row, state)
		b.see("#live-map", "1 "+state)
	}
	sameLoad()
	if typed := eval[string](b, `document.querySelector("[name=selector]").value`); typed != "half typed" || b.count(row+" a:focus") != 1 {
		t.Errorf("the updates took the focus, or left %q in the selector", typed)
	}

	b.do(chromedp.KeyEvent("\r"))
	b.inert("h1")
	b.see("#live-work", "degraded")
	b.see("#live-work", "disconnected")
}

func TestAPageThatLosesItsGatewayOrItsKeyShowsAsStale(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	key := newKey(g, apiv1.Role_ROLE_VIEWER)
	a := g.Agent("web-1")
	b := signedIn(t, g, key.GetSecret())
	a.Kill()
	b.see("#agent-"+a.ServerID, "stale") // long before it has missed three heartbeats

	g.Pause() // the connection stays open, and says nothing
	b.see("#link", "stale")
	b.see("#stale", "stopped answering")
	if filter := eval[string](b, `getComputedStyle(document.querySelector("main")).filter`); filter != "grayscale(1)" {
		t.Errorf("a stale page has the filter %q", filter)
	}
	g.Resume()
	b.see("#link", "live")

	must(g.Client.Access.RevokeKey(g.Context(), &apiv1.RevokeKeyRequest{Id: key.GetKey().GetId()}))
	b.see("#stale", "revoked")
	b.click("#stale-sign-in")
	b.see("main", "Your session has ended")
}

func TestARunIsPreviewedStartedOnceAndFollowed(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--jaeger-url", "http://jaeger.example:16686/"))
	g.Agent("web-1")
	witness := harness.NewWitness(t)
	wait, open := gate(t)
	b := signedIn(t, g, ownerKey(g), "status of 400")
	b.click(".chips a")
	b.click("a.primary")
	b.click(`[data-keeps-target][href*="SHELL"]`)
	script := strings.Join([]string{witness.Mark("ran"), `printf '\033[31m%s\033[0m\n' "$MARKUP"`, wait, `echo "then $(wc -c)" >&2`}, "\n")
	b.fill(`[name="args/command"]`, script)
	b.fill(`[name="args/stdin"]`, "hunter2")
	b.fill(`[name="args/env"]`, "no pair")
	b.click("button.primary")
	b.see("[role=alert]", "env: entry 1 is not NAME=VALUE")
	b.fill(`[name="args/env"]`, "\nMARKUP="+markup+"\n")
	b.click("button.primary")
	b.see("h1", "Run SHELL on web-1?")
	b.click("[formaction]")
	b.see("h1", "Run a command")
	b.click("button.primary")
	b.see("pre", "wc -c")
	if html := eval[string](b, "document.documentElement.outerHTML"); strings.Contains(html, "hunter2") {
		t.Error("the preview has the secret")
	}

	// Two requests that both arrive, and then a double click.
	eval[bool](b, `(form => {
		for (const _ of [1, 2]) fetch(form.action, {method: "POST", body: new URLSearchParams(new FormData(form))}).then(() => window.sent = (window.sent ?? 0) + 1);
		return true;
	})(document.querySelector("main form"))`)
	b.until("both replies", func() bool { return eval[int](b, "window.sent ?? 0") == 2 })
	x, y := b.middle("#confirm")
	b.do(chromedp.MouseClickXY(x, y), chromedp.MouseClickXY(x, y, chromedp.ClickCount(2)))
	b.see("#explanation", "It has been running on web-1")
	b.inert("#output")
	sameLoad := b.mark()
	open()
	b.see("#output .stderr", "then 7")
	b.see("#explanation", "It succeeded on web-1")
	b.see("#receipt", "Download")
	sameLoad()
	live := b.text("#output")
	b.do(chromedp.Reload())
	b.inert("#output")
	if want := markup + "\nthen 7\n"; live != want || b.text("#output") != want {
		t.Errorf("the output was %q, and is %q", live, b.text("#output"))
	}

	jobs := must(g.Client.Jobs.ListJobs(g.Context(), new(apiv1.ListJobsRequest))).GetJobs()
	if len(jobs) != 1 || witness.Count("ran") != 1 {
		t.Fatalf("there are %d jobs, and %d starts", len(jobs), witness.Count("ran"))
	}
	if link := eval[string](b, `document.querySelector("#trace").href`); link != "http://jaeger.example:16686/trace/"+jobs[0].GetTraceId() {
		t.Errorf("the trace is at %q", link)
	}
	_, receipt := signIn(t, g, ownerKey(g)).get("/console/jobs/" + jobs[0].GetId() + "/receipt")
	file := filepath.Join(t.TempDir(), "receipt.json")
	if err := os.WriteFile(file, []byte(receipt), 0o600); err != nil {
		t.Fatal(err)
	}
	if verified := g.CLI("audit", "verify", file); verified.Code != 0 {
		t.Errorf("the receipt does not verify: %+v", verified)
	}
}

func TestABatchIsPausedResumedAndHalted(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	for _, name := range []string{"web-1", "web-2", "web-3"} {
		g.Agent(name)
	}
	witness := harness.NewWitness(t)
	wait, open := gate(t)
	b := signedIn(t, g, newKey(g, apiv1.Role_ROLE_ENQUEUER).GetSecret())
	b.open("/console/run?type=SHELL")
	b.click("[name=target][value=all]")
	// The first wave ends at the gate, and the second never.
	b.fill(`[name="args/command"]`, fmt.Sprintf("%s; %s; [ $(wc -l < '%s') = 1 ] || sleep 300", witness.Mark("ran"), wait, witness.Path))
	b.fill("[name=max_parallel]", "1")
	b.click("button.primary")
	b.see("h1", "Run SHELL on 3 agents?")
	b.click("#confirm")

	b.until("the first start", func() bool { return witness.Count("ran") == 1 })
	b.click("#pause button")
	b.see(".head .state", "paused")
	open()
	b.see(".outcome", "1 succeeded")
	b.click("#resume button")
	b.until("the second start", func() bool { return witness.Count("ran") == 2 })
	b.see(".head .state", "running")
	b.click("#cancel summary")
	b.fill("#cancel [name=reason]", markup)
	b.click("#cancel button")
	b.see(".head .state", "cancelled")
	b.inert(".notice")
	b.see(".tiles", "skipped")
	if n := witness.Count("ran"); n != 2 {
		t.Errorf("%d of the 3 started", n)
	}
}
