package console_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

// twelveServers has agents web-01 to web-12. Their SERVICE_RELOAD fails on web-05 and web-06 until they are mended.
type twelveServers struct {
	mended atomic.Bool

	mu        sync.Mutex // guards successes
	successes map[string]int
}

func startTwelveServers(g *harness.Gateway) *twelveServers {
	s := &twelveServers{successes: map[string]int{}}
	reload, _ := commandspec.Builtin("SERVICE_RELOAD")
	reload.Capabilities = nil
	g.LibraryAgents(12, func(i int, c *agent.Config) {
		name := fmt.Sprintf("web-%02d", i+1)
		c.Name = name
		c.Commands = append(c.Commands, command.Command{Spec: reload, Run: func(context.Context, command.Job) (command.Result, error) {
			if (name == "web-05" || name == "web-06") && !s.mended.Load() {
				return command.Result{ExitCode: 1}, errors.New("nginx refuses its configuration")
			}
			s.mu.Lock()
			defer s.mu.Unlock()
			s.successes[name]++
			return command.Result{Summary: "nginx is reloaded", Changed: true}, nil
		}})
	})
	return s
}

func TestAHaltedBatchOverTwelveServersIsFinishedFromTheConsole(t *testing.T) {
	t.Parallel()
	for _, screen := range []string{"desktop", "phone"} {
		t.Run(screen, func(t *testing.T) {
			t.Parallel()
			g := harness.Start(t)
			servers := startTwelveServers(g)
			b := signedIn(t, g, ownerKey(g))
			look := func(name string) { b.checkLayout(name) }
			if screen == "phone" {
				b.usePhone()
				look = func(string) {}
			}
			// Each step is a click of the mouse on something that is visible at this size.
			b.click(`nav [href="/console/run"]`)
			b.click(`[data-keeps-target][href*="SERVICE_RELOAD"]`)
			b.see("form.card h2", "SERVICE_RELOAD")
			b.click("[name=target][value=all]")
			b.fill(`[name="args/service"]`, "nginx")
			b.fill("[name=max_parallel]", "3")
			b.fill("[name=max_failures]", "1")
			b.click(mainButton)
			b.see("h1", "on 12 agents?")
			b.click("#confirm")
			b.see(".head .state", "halted")
			first := eval[string](b, "location.pathname")
			look("batch-halted")

			// The first retry takes only the two that failed, so the batch still needs attention.
			servers.mended.Store(true)
			b.click("#retry")
			b.see("h1", "on 8 agents?")
			b.see("#left-out", "4 succeeded")
			b.notGreen("#targets")
			b.see("main dl", "3 waves of up to 3 servers")
			look("retry")
			b.click("[name=skipped]")
			b.see("h1", "on 2 agents?")
			b.see("#left-out", "6 skipped")
			b.click("#confirm")
			b.see(".head .state", "succeeded")
			b.see("#chain", "6 of the 12")
			b.see("#chain", "4 of 12 succeeded")
			b.click(`nav [href="/console/"]`)
			b.see("#live-stuck", "6 of the 12")

			// A retry from the first batch's page goes by the whole chain.
			b.click(`#live-stuck [href="` + first + `"]`)
			b.see(".head .state", "halted")
			b.click("#retry")
			b.see("h1", "on 6 agents?")
			b.lacks("#targets", "web-05")
			eval[bool](b, `(form => {
				fetch(form.action, {method: "POST", body: new URLSearchParams(new FormData(form))}).then(() => window.sent = true);
				return true;
			})(document.querySelector("#confirm").form)`)
			b.until("the reply to the first of two clicks", func() bool { return eval[bool](b, "window.sent === true") })
			b.click("#confirm")
			b.see(".head .state", "succeeded")
			b.see("#chain", "All 12")
			look("batch-finished")
			b.back()
			b.reload()
			b.see("main", "Nothing is left to retry")

			b.open(first)
			b.see("#chain", "All 12")
			if b.count("#retry") != 0 || b.count(`#chain [href^="/console/batches/"]`) != 2 {
				t.Errorf("the first batch offers a retry, or lacks the links to its two retries:\n%s", b.text("main"))
			}
			b.click(`nav [href="/console/"]`)
			b.see("#live-stuck", "Nothing needs attention")
			servers.mu.Lock()
			defer servers.mu.Unlock()
			for i := range 12 {
				if name := fmt.Sprintf("web-%02d", i+1); servers.successes[name] != 1 {
					t.Errorf("it succeeded %d times on %s", servers.successes[name], name)
				}
			}
		})
	}
}

func TestARetryGetsPastTheOfflineServerThatHaltedItsBatch(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Flags("--heartbeat", "1s"))
	g.LibraryAgents(4, nil)[0].Stop()
	g.AwaitAgent("lib-0", func(a *apiv1.Agent) bool { return a.GetState() == apiv1.AgentState_AGENT_STATE_OFFLINE })
	id := must(g.Client.Batches.CreateBatch(g.Context(), &apiv1.CreateBatchRequest{
		All: true, Type: "PING", MaxParallel: "3", MaxFailures: "0",
	})).GetId()
	b := signedIn(t, g, ownerKey(g), "status of 400")
	b.open("/console/batches/" + id)
	b.see(".head .state", "halted")
	for flag, halts := range map[string]bool{"--ignore-unreachable=false": true, "--ignore-unreachable": false, "--max-failures=1": false} {
		said := g.CLI("batch", "retry", id, "--include-skipped", "--preview", flag)
		if strings.Contains(said.Stderr, "--max-failures change what halts") != halts || !strings.Contains(said.Stdout, "lib-3") {
			t.Errorf("with %s, the preview is %v", flag, said)
		}
	}

	b.follow("#retry")
	b.see("#would-halt", "Unreachable agents do not spend the budget")
	b.see("#expected time", " UTC")
	b.checkLayout("retry-halting")
	b.follow("#halting [name=ignore_unreachable]")
	b.lacks("main", "would halt", "To get past")
	b.follow("#confirm")
	b.see(".head .state", "failed")
	b.see("#chain", "3 of 4 succeeded")

	b.follow("#retry")
	if b.count("#halting :checked") != 1 {
		t.Error("the next retry does not keep the batch's plan")
	}
	setBudget := func(text string) {
		t.Helper()
		b.fill("#halting [name=max_failures]", text)
		eval[bool](b, `document.querySelector("#halting [name=max_failures]").dispatchEvent(new Event("input", {bubbles: true}))`)
		if b.count("#confirm:enabled") > 0 {
			t.Error("a preview of another budget can be confirmed")
		}
		b.leave(`document.querySelector("#halting").form.submit()`)
	}
	setBudget("many")
	b.see("[role=alert]", "Budget: ")
	setBudget("1")
	b.see("#budget", "1, which 1 server cannot exceed")
	b.follow("#confirm")
	b.see("#live-plan", "The budget is 1, which 1 target cannot exceed")
	b.lacks(".tiles", "targets")
}
