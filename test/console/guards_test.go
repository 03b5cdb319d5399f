package console_test

import (
	"crypto/tls"
	"crypto/x509"
	"html"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// caller makes plain requests, and follows no redirect.
type caller struct {
	t      *testing.T
	http   *http.Client
	base   string
	cookie *http.Cookie
	csrf   string
}

type reply struct {
	status int
	header http.Header
}

func newCaller(t *testing.T, base, ca string) *caller {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(ca))
	return &caller{t: t, base: base, http: &http.Client{
		Transport:     &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

func anonymous(t *testing.T, g *harness.Gateway) *caller {
	return newCaller(t, "https://"+g.APIAddr, must(client.LoadProfile(g.Profile)).CA)
}

func signIn(t *testing.T, g *harness.Gateway, key string) *caller {
	t.Helper()
	c := anonymous(t, g)
	r, body := c.post("/console/sign-in", url.Values{"key": {key}})
	if r.status != http.StatusSeeOther {
		t.Fatalf("signing in gave %d: %s", r.status, body)
	}
	c.cookie = must(http.ParseSetCookie(r.header.Get("Set-Cookie")))
	_, page := c.get("/console/")
	c.csrf = field(page, "csrf")
	return c
}

func field(page, name string) string {
	return html.UnescapeString(append(regexp.MustCompile(`name="`+name+`" value="([^"]*)"`).FindStringSubmatch(page), "", "")[1])
}

func (c *caller) send(method, path, body string, headers ...string) (reply, string) {
	req := must(http.NewRequestWithContext(c.t.Context(), method, c.base+path, strings.NewReader(body)))
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	if req.Host = req.Header.Get("Host"); c.cookie != nil {
		req.AddCookie(c.cookie)
	}
	r, err := c.http.Do(req)
	if err != nil {
		c.t.Fatal(err)
	}
	defer r.Body.Close()
	return reply{r.StatusCode, r.Header}, string(must(io.ReadAll(r.Body)))
}

func (c *caller) get(path string, headers ...string) (reply, string) {
	return c.send(http.MethodGet, path, "", headers...)
}

func (c *caller) post(path string, form url.Values, headers ...string) (reply, string) {
	return c.send(http.MethodPost, path, form.Encode()+"&csrf="+c.csrf, headers...)
}

func (c *caller) signedIn() bool {
	r, _ := c.get("/console/jobs")
	if r.status != http.StatusOK && !strings.HasPrefix(r.header.Get("Location"), "/console/sign-in") {
		c.t.Errorf("a page gave %d", r.status)
	}
	return r.status == http.StatusOK
}

// changes finds a form other than that for signing out, and a link to a page of forms.
var changes = regexp.MustCompile(`method="post" action="/console/[^s]|href="/console/(run|tokens|query)`)

func (c *caller) seesNoButton(path string) {
	c.t.Helper()
	if r, page := c.get(path); r.status != http.StatusOK || changes.MatchString(page) {
		c.t.Errorf("%s gave %d, with %q", path, r.status, changes.FindString(page))
	}
}

func wantButtonsForOwnerAlone(owner, viewer *caller, paths ...string) {
	owner.t.Helper()
	for _, path := range paths {
		if _, page := owner.get(path); !strings.Contains(page, `method="post" action="`+path+"/") {
			owner.t.Errorf("%s has no button for the owner", path)
		}
		viewer.seesNoButton(path)
	}
}

func TestASessionWorksOnEveryGatewayUntilItIsEnded(t *testing.T) {
	t.Parallel()
	g := harness.Start(t, harness.Store(testbed.Redis(t).URL))
	peer, key := g.Peer(), newKey(g, apiv1.Role_ROLE_OPERATOR)
	first, second := signIn(t, g, key.GetSecret()), signIn(t, g, "\uFEFF \""+key.GetSecret()+"\",\r\n")
	if c := first.cookie; !c.HttpOnly || !c.Secure || c.SameSite != http.SameSiteLaxMode || !strings.HasPrefix(c.Name, "__Host-") || strings.Contains(c.Value, key.GetSecret()) {
		t.Errorf("the cookie is %v", c)
	}
	elsewhere := *first
	if elsewhere.base = "https://" + peer.APIAddr; !elsewhere.signedIn() {
		t.Fatal("the other gateway does not know the session")
	}
	if r, _ := first.get("/v1/agents"); r.status != http.StatusUnauthorized {
		t.Errorf("the API takes the cookie: %d", r.status)
	}

	elsewhere.post("/console/sign-out", nil)
	if first.signedIn() || !second.signedIn() {
		t.Error("signing out must end that session, for a copy of its cookie too, and no other")
	}
	must(g.Client.Access.RevokeKey(g.Context(), &apiv1.RevokeKeyRequest{Id: key.GetKey().GetId()}))
	testbed.Eventually(t, "the session ends with its key", func() bool { return !second.signedIn() })
}

func TestRequestsThatShouldNotBeMadeAreRefused(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	a := g.Agent("web-1")
	owner, viewer := signIn(t, g, ownerKey(g)), signIn(t, g, newKey(g, apiv1.Role_ROLE_VIEWER).GetSecret())
	tokens := func() int {
		return len(must(g.Client.Tokens.ListTokens(g.Context(), new(apiv1.ListTokensRequest))).GetTokens())
	}

	t.Run("from another site", func(t *testing.T) {
		before, borrowed := tokens(), *owner
		borrowed.csrf = viewer.csrf
		if r, _ := borrowed.post("/console/tokens", nil); r.status != http.StatusForbidden {
			t.Errorf("another session's form gave %d", r.status)
		}
		for _, header := range [][]string{{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"}, {"Origin", "https://elsewhere.example"}} {
			for _, path := range []string{"/console/tokens", "/console/sign-in"} {
				if r, _ := owner.post(path, url.Values{"key": {ownerKey(g)}}, header...); r.status != http.StatusForbidden {
					t.Errorf("%s with %v gave %d", path, header, r.status)
				}
			}
		}
		if _, page := owner.get("/console/run?type=SHELL&args/command=shown&args/stdin=planted"); !strings.Contains(page, "shown") || strings.Contains(page, "planted") {
			t.Errorf("a link must fill in only what can be read: %s", page)
		}
		if r, _ := owner.post("/console/tokens", nil); r.status != http.StatusOK || tokens() != before+1 {
			t.Errorf("its own form gave %d, and there are %d new tokens", r.status, tokens()-before)
		}
		r, _ := owner.get("/console/")
		if policy := r.header.Get("Content-Security-Policy"); !strings.Contains(policy, "script-src 'self';") || strings.Contains(policy, "unsafe") {
			t.Errorf("the policy is %q", policy)
		}
	})

	t.Run("by a viewer", func(t *testing.T) {
		job := "/console/jobs/" + g.Enqueue(a.Shell("sleep 300")).GetId()
		batch := "/console/batches/" + must(g.Client.Batches.CreateBatch(g.Context(), &apiv1.CreateBatchRequest{All: true, Type: "SHELL", ArgsJson: `{"command": "true"}`})).GetId()
		for _, path := range []string{"/console/", "/console/agents/web-1", "/console/jobs", job, "/console/batches", batch, "/console/rollouts", "/console/audit"} {
			viewer.seesNoButton(path)
		}
		wantButtonsForOwnerAlone(owner, viewer, job, batch)
		form := url.Values{"type": {"PING"}, "to": {"web-1"}, "state": {"failed"}, "sql": {"SELECT 1"}}
		for _, path := range []string{
			job + "/cancel", job + "/resolve", job + "/release", batch + "/pause", batch + "/resume", batch + "/cancel", batch + "/retry",
			"/console/rollouts/x/pause", "/console/rollouts/x/resume", "/console/rollouts/x/abort", "/console/rollouts/x/revert",
			"/console/agents/web-1/release", "/console/agents/web-1/approve", "/console/agents/web-1/rename", "/console/agents/web-1/dismiss",
			"/console/rollouts/x/restore", "/console/run", "/console/run/confirm", "/console/query",
			"/console/tokens", "/console/tokens/x/revoke",
		} {
			if r, page := viewer.post(path, form); r.status != http.StatusForbidden || !strings.Contains(page, "needs a key with the role") {
				t.Errorf("%s gave %d", path, r.status)
			}
		}
	})

	t.Run("with bad input", func(t *testing.T) {
		for path, want := range map[string]string{
			"/console/?selector=a%3D%3D%3D(": "selector", "/console/?page=-1": "whole number", "/console/?state=asleep": "not a state",
			"/console/?selector=%FF": "UTF-8", "/console/agents/%FF": "UTF-8", "/console/agents/nobody": "o agent has the name",
			"/console/jobs/1": "job", "/console/jobs?page=%21": "first page", "/console/audit?page=x": "first page", "/console/audit?type=x": "not a type of event",
			"/console/run?type=NOPE": "not a built-in command", "/console/run?to=nobody": "o agent has the name", "/console/nothing/here": "no page",
		} {
			if r, page := owner.get(path); r.status/100 != 4 || !regexp.MustCompile(`role="alert">.*`+want).MatchString(page) {
				t.Errorf("%s gave %d: %s", path, r.status, page)
			}
		}
		nobody := anonymous(t, g)
		for key, want := range map[string]int{"": 401, "yak\nx": 401, ownerKey(g)[1:]: 401, strings.Repeat("x", limitConsoleSignInBytes): 400} {
			if r, _ := nobody.post("/console/sign-in", url.Values{"key": {key}}); r.status != want || r.header.Get("Set-Cookie") != "" {
				t.Errorf("the key %.20q gave %d", key, r.status)
			}
		}
		for next, want := range map[string]string{
			"/console/jobs?state=failed": "/console/jobs?state=failed", "//elsewhere.example/console/": "/console/",
			"https://elsewhere.example/console/": "/console/", `/console/../\elsewhere.example`: "/console/",
		} {
			if r, _ := nobody.post("/console/sign-in", url.Values{"key": {ownerKey(g)}, "next": {next}}); r.header.Get("Location") != want {
				t.Errorf("%s leads to %s", next, r.header.Get("Location"))
			}
		}
		if _, events := nobody.get("/console/", "Accept", "text/event-stream"); !strings.HasPrefix(events, "event: signed-out") {
			t.Errorf("an anonymous user's stream has %s", events)
		}
	})

	t.Run("for other targets than were shown", func(t *testing.T) {
		_, preview := owner.post("/console/run", url.Values{"type": {"PING"}, "target": {"all"}})
		g.LibraryAgents(1, nil)
		r, preview := owner.post("/console/run/confirm", url.Values{"sealed": {field(preview, "sealed")}})
		if r.status != http.StatusConflict || !strings.Contains(preview, "on 2 agents?") {
			t.Fatalf("it gave %d: %s", r.status, preview)
		}
		form := url.Values{"sealed": {field(preview, "sealed")}}
		if r, _ := signIn(t, g, ownerKey(g)).post("/console/run/confirm", form); r.status != http.StatusBadRequest {
			t.Errorf("another session's confirmation gave %d", r.status)
		}
		first, _ := owner.post("/console/run/confirm", form)
		again, _ := owner.post("/console/run/confirm", form)
		if at := first.header.Get("Location"); !strings.HasPrefix(at, "/console/batches/") || again.header.Get("Location") != at {
			t.Errorf("confirming twice leads to %q and %q", at, again.header.Get("Location"))
		}
	})
}

func TestTheLinkOfDevSignsInOnceAndOnlyOnLoopback(t *testing.T) {
	t.Parallel()
	cmd, home := exec.Command(harness.Binary(t, "yakgate"), "dev", "--agents", "1"), t.TempDir()
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + home, "TMPDIR=" + home}
	dev := testbed.StartCmd(t, cmd)
	var link []string
	dev.Await("the link is printed", func() bool {
		link = regexp.MustCompile(`(http://127\.0\.0\.1:\d+)(/console/enter/\w+)\n`).FindStringSubmatch(dev.Log())
		return link != nil
	})
	other := newCaller(t, link[1], "")
	if r, _ := other.get(link[2], "Host", "rebound.example"); r.status != http.StatusMisdirectedRequest {
		t.Errorf("under another name it gave %d", r.status)
	}
	if r, _ := other.get("/v1/agents"); r.status != http.StatusNotFound {
		t.Errorf("the API is served without TLS: %d", r.status)
	}
	other.get(link[2], "Sec-Purpose", "prefetch")

	b := newTab(t, link[1])
	for range 2 { // whoever has spent it may follow it again
		b.open(link[2])
		b.see("#live-map", "dev-1")
	}
	if r, page := other.get(link[2]); r.header.Get("Set-Cookie") != "" || !strings.Contains(page, "link has been used") {
		t.Errorf("the second visitor got %d: %s", r.status, page)
	}
}

// limitConsoleSignInBytes is ConsoleSignInBytes in docs/limits.md.
const limitConsoleSignInBytes = 8 << 10
