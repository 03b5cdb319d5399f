package console_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
)

// pictures is a folder for a screenshot of every page, in each theme and on a phone.
// The fleet is then a larger one, as in docs/use/console.png.
var pictures = os.Getenv("YAKGATE_TEST_SCREENSHOTS")

// madeUpHost is a web server.
type madeUpHost struct {
	number int
	name   string
	since  time.Time
}

func (h madeUpHost) Describe(context.Context) *agentv1.Host {
	days := func(n int) *timestamppb.Timestamp { return timestamppb.New(h.since.AddDate(0, 0, n)) }
	return &agentv1.Host{
		Fingerprint: h.name, Capabilities: []string{"nginx", "shell", "systemd", "webserver"},
		Facts: map[string]string{"os": "linux", "arch": "amd64", "distro": "debian", "hostname": h.name, "motd": markup},
		Sites: []*agentv1.Site{
			{Domain: "shop.example.com", Aliases: []string{"www.shop.example.com"}, WebServer: "nginx", Kind: "php", Certificate: "shop.example.com"},
			{Domain: "api.example.com", WebServer: "nginx", Kind: "proxy", Certificate: "api.example.com"},
		},
		Certificates: []*agentv1.SiteCertificate{
			{Name: "shop.example.com", Domains: []string{"shop.example.com", "www.shop.example.com"}, NotBefore: days(-29), NotAfter: days(61), AutoRenew: true},
			{Name: "api.example.com", Domains: []string{"api.example.com"}, NotAfter: days(5)},
		},
	}
}

func (h madeUpHost) Status(context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	n := h.number
	return &agentv1.SystemLoad{CpuPercent: float64(4 + n*17%58), MemoryPercent: float64(30 + n*11%45), DiskPercent: float64(22 + n*29%74)},
		map[string]agentv1.ServiceState{
			"nginx": agentv1.ServiceState_SERVICE_STATE_RUNNING, "redis": agentv1.ServiceState_SERVICE_STATE_STOPPED, "docker": agentv1.ServiceState_SERVICE_STATE_ABSENT,
		}
}

// madeUpFleet has agents whose SERVICE_RELOAD fails on a few hosts, and never ends for "mysql".
func madeUpFleet(g *harness.Gateway, n int, changes ...func(*agent.Config)) []*harness.LibraryAgent {
	reload, _ := commandspec.Builtin("SERVICE_RELOAD")
	reload.Capabilities = nil
	tokens := map[[2]string]string{}
	return g.LibraryAgents(n, func(i int, c *agent.Config) {
		place := [2]string{[]string{"fra", "ams", "fra", "nyc", "fra", "nyc", "ams"}[i%7], []string{"web", "web", "db"}[i%3]}
		if tokens[place] == "" {
			tokens[place] = g.Token(&apiv1.CreateTokenRequest{Uses: uint32(n), Labels: map[string]string{"env": "prod", "region": place[0], "role": place[1]}})
		}
		c.Token, c.Name = tokens[place], fmt.Sprintf("%s-%s-%03d", place[0], place[1], i)
		for _, change := range changes {
			change(c)
		}
		c.Host = madeUpHost{i, c.Name, time.Now()}
		c.Commands = append(c.Commands, command.Command{Spec: reload, Run: func(ctx context.Context, job command.Job) (command.Result, error) {
			fmt.Fprintln(job.Stdout(), "checking the configuration")
			if strings.Contains(string(job.Args()), "mysql") {
				<-ctx.Done()
				return command.Result{}, ctx.Err()
			}
			if i%4 == 3 {
				fmt.Fprintln(job.Stderr(), `nginx: [emerg] unknown directive "gzip_level" in /etc/nginx/conf.d/tuning.conf:3`)
				return command.Result{ExitCode: 1}, fmt.Errorf("nginx refuses its configuration")
			}
			return command.Result{Summary: "nginx is reloaded", Changed: true}, nil
		}})
	})
}

// checkLayout checks that the page fits a desktop and a phone, and has names on its controls.
func (b *tab) checkLayout(name string) {
	b.t.Helper()
	if b.count("#link") > 0 {
		b.see("#link", "live")
	}
	if unnamed := eval[string](b, `[...document.querySelectorAll("input:not([type=hidden]), select, textarea")].filter(e => !e.labels.length && !e.ariaLabel).map(e => e.name).join()`); unnamed != "" {
		b.t.Errorf("on %s, these have no label: %s", name, unnamed)
	}
	for _, screen := range []struct {
		name, theme string
		width       int64
	}{{"phone", "light", phoneWidth}, {"dark", "dark", 1280}, {"light", "light", 1280}} {
		if pictures == "" && screen.name == "dark" {
			continue
		}
		b.do(chromedp.EmulateViewport(screen.width, 800))
		if width := eval[int64](b, "document.documentElement.scrollWidth"); width > screen.width || width == 0 {
			b.t.Errorf("%s is %d wide on a screen of %d", name, width, screen.width)
		}
		if eval[bool](b, `[...document.querySelectorAll(".table:not(#answer)")].some(e => e.scrollWidth > e.clientWidth)`) {
			b.t.Errorf("%s has a table that is too wide for a screen of %d", name, screen.width)
		}
		if pictures != "" {
			must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.theme}}}))
			b.do(chromedp.EmulateViewport(screen.width, map[bool]int64{true: 1600, false: 800}[screen.name == "phone"]))
			if err := os.WriteFile(filepath.Join(pictures, name+"-"+screen.name+".png"), must(chromedp.Run(b.ctx, chromedp.CaptureScreenshot())), 0o600); err != nil {
				b.t.Fatal(err)
			}
		}
	}
}

func (b *tab) visit(name, path, selector, text string) {
	b.t.Helper()
	b.open("/console/" + path)
	b.see(selector, text)
	b.checkLayout(name)
}

func TestEveryPageSaysWhatToDoWhileItIsEmpty(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	b := signedIn(t, g, ownerKey(g), "status of 404")
	b.visit("empty-fleet", "", "main", "Make a token")
	b.visit("empty-jobs", "jobs", "main", "Run a command")
	b.visit("empty-batches", "batches", "main", "New batch")
	b.visit("empty-rollouts", "rollouts", "main", "yakgate config apply")
	b.visit("error", "agents/nobody", "main", "“Fleet” shows them")
	b.visit("empty-tokens", "tokens", "main", "Make one")

	b.fill("[name=labels]", "env=prod")
	b.fill("[name=name]", "<i>pasted")
	b.fill("[name=allow]", "shell, ping")
	b.fill("[name=server_id]", "6f1c2f0e-5a52-4c0b-9d57-0b3f6f0a7c11")
	b.click("button.primary")
	b.see("#line", "--token")
	b.checkLayout("tokens")
	line := strings.Fields(b.text("#line"))
	b.see("#install", "echo "+line[len(line)-1]+" | sh -c ")
	b.see("#install", " "+g.AgentAddr+" '--name=<i>pasted' --allow=SHELL,PING")
	early := g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: "6f1c2f0e-5a52-4c0b-9d57-0b3f6f0a7c11", Type: "PING"})
	b.open("/console/jobs/" + early.GetId())
	b.see("main", "has not enrolled yet")
	a := g.NewAgent("pasted", harness.Flags("--gateway", line[len(line)-3]))
	a.Token = line[len(line)-1]
	a.Start()
	if labels := g.AwaitAgent("pasted", (*apiv1.Agent).GetConnected).GetLabels(); labels["env"] != "prod" {
		t.Errorf("the line enrolled an agent with %v", labels)
	}
	b.see("main", "succeeded on pasted")

	background := func() string { return eval[string](b, "getComputedStyle(document.body).backgroundColor") }
	light := background()
	b.click("#theme")
	b.open("/console/tokens")
	if background() == light {
		t.Error("the theme is not remembered")
	}
	eval[bool](b, "(localStorage.clear(), true)")
	b.click("header form button")
	b.see("h1", "Sign in")
	b.checkLayout("signin")
}

func TestATroubledFleetIsShownAndPutRight(t *testing.T) {
	t.Parallel()
	size, heartbeat := 12, "10s"
	if pictures != "" {
		size, heartbeat = 280, "6s"
	}
	g := harness.Start(t, harness.Flags("--heartbeat", heartbeat))
	agents := madeUpFleet(g, size)
	reload := func(a *harness.LibraryAgent, service string) string {
		return g.Enqueue(&apiv1.EnqueueJobRequest{ServerId: a.Config.Name, Type: "SERVICE_RELOAD", ArgsJson: `{"service": "` + service + `"}`}).GetId()
	}
	batch := must(g.Client.Batches.CreateBatch(g.Context(), &apiv1.CreateBatchRequest{
		Selector: "role=web", Type: "SERVICE_RELOAD", ArgsJson: `{"service": "nginx"}`, MaxParallel: "4", MaxFailures: fmt.Sprint(size / 100),
	})).GetId()
	b := signedIn(t, g, ownerKey(g))
	b.open("/console/batches/" + batch)
	b.until("its end", func() bool { return b.count("#cancel") == 0 })
	b.see("#live-targets", "unknown directive")
	b.checkLayout("batch")

	failed, running, unknown := reload(agents[3], "nginx"), reload(agents[0], "mysql"), reload(agents[5], "mysql")
	g.Await(unknown, apiv1.JobState_JOB_STATE_RUNNING)
	must(g.Client.Fleet.RevokeAgent(g.Context(), &apiv1.RevokeAgentRequest{Name: agents[5].Config.Name, Reason: "its disk was stolen"}))

	configured := configuredAgent(g, "edge-1", t.TempDir())
	must(g.Client.Fleet.LabelAgent(g.Context(), &apiv1.LabelAgentRequest{Name: "edge-1", Set: map[string]string{"role": "edge", "region": "ams"}}))
	apply := func(content string, soak int32) string {
		return "rollouts/" + must(g.Client.Rollouts.ApplyConfig(g.Context(), &apiv1.ApplyConfigRequest{
			Name: "tuning", Path: "nginx/tuning.conf", Selector: "role=edge", Content: "gzip on;\n" + content + "\n", Plan: &apiv1.RolloutPlan{SoakSec: &soak},
		})).GetId()
	}
	owner, viewer := signIn(t, g, ownerKey(g)), signIn(t, g, newKey(g, apiv1.Role_ROLE_VIEWER).GetSecret())
	var finished string
	for _, content := range []string{"keepalive_timeout 30;", "keepalive_timeout 60;"} {
		finished = "/console/" + apply(content, 0)
		b.open(finished)
		b.see(".head .state", "succeeded")
	}
	wantButtonsForOwnerAlone(owner, viewer, finished, "/console/jobs/"+unknown)
	b.click("#revert summary")
	b.click("#revert button")
	b.see("main", "version 2 → 1")
	b.see(".head .state", "succeeded")
	rollout := apply("# "+markup, 3600)
	b.open("/console/" + rollout)
	b.inert(".diff .added")
	b.click("#pause button")
	b.see(".head .state", "paused")
	wantButtonsForOwnerAlone(owner, viewer, "/console/"+rollout)
	if _, page := owner.post(finished+"/revert", nil); !strings.Contains(page, "another roll-out since") {
		t.Errorf("a page from before this roll-out can roll back: %s", page)
	}
	b.click("#abort summary")
	b.checkLayout("rollout")

	if pictures != "" {
		for _, wave := range [][]int{{31, 38, 45, 52, 64}, {80, 94}} {
			for _, i := range wave {
				agents[i].Stop()
			}
			want := map[int]apiv1.AgentState{31: apiv1.AgentState_AGENT_STATE_OFFLINE, 80: apiv1.AgentState_AGENT_STATE_DEGRADED}[wave[0]]
			g.AwaitAgent(agents[wave[len(wave)-1]].Config.Name, func(a *apiv1.Agent) bool { return a.GetState() == want })
		}
	}
	agents[1].Stop()
	b.visit("fleet", "", "#live-stuck", "Roll-out of tuning")
	b.see("#live-stuck", "unknown")
	b.visit("agent", "agents/"+agents[3].Config.Name, "#live-work", "expiring")
	b.inert("#live-about")
	b.see("#live-load", "peak 55%")
	b.visit("agent-disconnected", "agents/"+agents[1].Config.Name+"?range=day", ".notice", "not connected")
	b.visit("jobs", "jobs", "table", "nginx refuses its configuration")
	b.visit("job", "jobs/"+failed, "#output", "unknown directive")
	b.visit("batches", "batches", "table", "role=web")
	b.visit("rollouts", "rollouts", "table", "paused")
	b.visit("audit", "audit", "table", "agent disconnected")
	b.see("#live-seal", "wait for the next seal")
	b.open("/console/audit?type=COMMAND_ERROR&agent=" + agents[3].Config.Name + "&job=" + failed)
	if n := b.count("tbody tr"); n != 1 {
		t.Errorf("the filters leave %d events", n)
	}
	b.open("/console/?selector=role%3Dedge")
	b.see("#live-agents", "1 to 1 of 1")

	b.visit("run", "run?type=DOCKER_DEPLOY&target=selector&selector=role%3Dweb", "form.card", "registry.password")
	b.fill(`[name="args/name"]`, "shop")
	b.fill(`[name="args/image"]`, "shop:2.4")
	b.fill(`[name="args/health/port"]`, "8080")
	b.fill(`[name="args/ports"]`, "8080:8080")
	b.click("button.primary")
	b.see("pre", `"port": 8080`)
	b.checkLayout("preview")

	b.open("/console/query?to=" + configured.Name)
	b.fill("[name=sql]", "SELECT 6 * 7 AS answer, NULL AS nothing_, '"+strings.ReplaceAll(markup, "'", "''")+"' AS markup")
	b.click("button.primary")
	b.see("#answer .num + td", "NULL")
	b.inert("#answer")
	b.checkLayout("query")
	b.fill("[name=sql]", "SELEKT")
	b.click("button.primary")
	b.see("main", "syntax error")

	b.open("/console/jobs/" + unknown)
	b.click("#resolve summary")
	b.checkLayout("job-unknown")
	b.click("[value=failed]")
	b.click("#resolve button")
	b.see(".head .state", "failed")
	b.open("/console/jobs/" + running)
	b.click("#cancel summary")
	b.click("#cancel button")
	b.see(".head .state", "cancelled")
	b.open("/console/" + rollout)
	b.click("#resume button")
	b.see(".head .state", "running")
	b.click("#abort summary")
	b.click("#abort button")
	b.see(".head .state", "rolled back")
}
