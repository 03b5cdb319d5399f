package harness

import (
	"context"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/jobs"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

// waitTimeout bounds each call or wait. It is long because the machine may be very busy.
const waitTimeout = 90 * time.Second

// pollInterval is the pause between two reads of a job or an agent that a test waits for.
const pollInterval = 15 * time.Millisecond

// Gateway is a running `yakgate serve`. It keeps its ports and folder across a restart.
type Gateway struct {
	*testbed.Process
	Dir, Profile                string
	AgentAddr, APIAddr, OpsAddr string
	// Client has the owner's key.
	Client *client.Client

	t        testing.TB
	settings settings
}

// Start starts a gateway on a new folder, and waits until it is ready.
func Start(t testing.TB, options ...Option) *Gateway {
	t.Helper()
	g := New(t, options...)
	g.Start()
	return g
}

// New returns a gateway that has an empty folder and has not been started.
func New(t testing.TB, options ...Option) *Gateway {
	t.Helper()
	g := &Gateway{
		t: t, settings: settings{}.with(options), Dir: t.TempDir(),
		AgentAddr: testbed.FreeAddr(t), APIAddr: testbed.FreeAddr(t), OpsAddr: testbed.FreeAddr(t),
	}
	g.Profile = filepath.Join(g.Dir, "admin.json")
	return g
}

// Peer starts another gateway with a copy of this one's credentials. It has this gateway's options, followed by
// the given ones.
func (g *Gateway) Peer(options ...Option) *Gateway {
	g.t.Helper()
	peer := g.NewPeer(options...)
	peer.Start()
	return peer
}

// NewPeer is Peer without the start.
func (g *Gateway) NewPeer(options ...Option) *Gateway {
	g.t.Helper()
	peer := New(g.t)
	peer.settings = g.settings.with(options)
	if err := os.CopyFS(filepath.Join(peer.Dir, "credentials"), os.DirFS(filepath.Join(g.Dir, "credentials"))); err != nil {
		g.t.Fatal(err)
	}
	return peer
}

// Launch is Start without the wait, for a gateway that may never become ready. It does not renew Client.
func (g *Gateway) Launch(options ...Option) {
	g.t.Helper()
	g.settings = g.settings.with(options)
	args := []string{"serve", "--data-dir", g.Dir, "--agent-listen", g.AgentAddr, "--api-listen", g.APIAddr, "--ops-listen", g.OpsAddr}
	if g.settings.store != "" {
		args = append(args, "--store", g.settings.store)
	}
	g.Process = testbed.StartCmd(g.t, g.settings.command(g.t, "yakgate", append(args, g.settings.flags...)...))
}

// Start starts the gateway, or starts it again after Kill or Stop. The options also apply to later starts. It
// waits until the gateway is ready.
func (g *Gateway) Start(options ...Option) {
	g.t.Helper()
	g.Launch(options...)
	g.Process.Await("the gateway is ready", func() bool {
		status, _ := g.Ops("/readyz")
		return status == http.StatusOK
	})
	profile, err := client.LoadProfile(g.Profile)
	if err != nil {
		g.t.Fatal(err)
	}
	// Use a new client. The old one may still be backing off from the time when the gateway was down.
	c, err := client.New(profile)
	if err != nil {
		g.t.Fatal(err)
	}
	g.t.Cleanup(func() { _ = c.Close() })
	g.Client = c
}

// Ops gets a page from the ops listener. The status is 0 if there is no answer.
func (g *Gateway) Ops(path string) (status int, body string) {
	reply, err := (&http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + g.OpsAddr + path)
	if err != nil {
		return 0, err.Error()
	}
	defer reply.Body.Close()
	text, _ := io.ReadAll(reply.Body)
	return reply.StatusCode, string(text)
}

// For returns the same gateway for use in a subtest. Failures and clean-ups then belong to the subtest.
func (g *Gateway) For(t testing.TB) *Gateway {
	shared := *g
	shared.t = t
	return &shared
}

// As returns the same gateway with a client that uses another API key and does not retry.
func (g *Gateway) As(apiKey string) *Gateway {
	g.t.Helper()
	profile := must[client.Profile](g.t, "reading the profile")(client.LoadProfile(g.Profile))
	profile.APIKey = apiKey
	other := *g
	other.Profile = filepath.Join(g.t.TempDir(), "profile.json")
	if err := profile.Save(other.Profile); err != nil {
		g.t.Fatal(err)
	}
	other.Client = must[*client.Client](g.t, "making a client")(client.New(profile, client.WithRetry(0)))
	g.t.Cleanup(func() { _ = other.Client.Close() })
	return &other
}

// CLI runs `yakgate` with the owner's profile.
func (g *Gateway) CLI(args ...string) Result {
	g.t.Helper()
	return Run(g.t, "yakgate", Flags(args...), Env("YAKGATE_PROFILE="+g.Profile))
}

// Context returns a context with the timeout for one call or wait.
func (g *Gateway) Context() context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), waitTimeout)
	g.t.Cleanup(cancel)
	return ctx
}

func must[T any](t testing.TB, what string) func(T, error) T {
	return func(value T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatalf("%s: %v", what, err)
		}
		return value
	}
}

// Token makes a token, for one use unless a request says otherwise.
func (g *Gateway) Token(request ...*apiv1.CreateTokenRequest) string {
	g.t.Helper()
	req := append(request, new(apiv1.CreateTokenRequest))[0]
	return must[*apiv1.CreateTokenResponse](g.t, "making a token")(g.Client.Tokens.CreateToken(g.Context(), req)).GetSecret()
}

// Enqueue enqueues a job that must be accepted.
func (g *Gateway) Enqueue(req *apiv1.EnqueueJobRequest) *apiv1.Job {
	g.t.Helper()
	return must[*apiv1.Job](g.t, "enqueueing")(g.Client.Enqueue(g.Context(), req))
}

// Await waits until a job is in one of the states. It fails at once if the job has
// ended in another.
func (g *Gateway) Await(id string, states ...apiv1.JobState) *apiv1.Job {
	g.t.Helper()
	ctx := g.Context()
	for ; ; time.Sleep(pollInterval) {
		job, err := g.Client.Jobs.GetJob(ctx, &apiv1.GetJobRequest{Id: id})
		if err == nil && slices.Contains(states, job.GetState()) {
			return job
		}
		if ctx.Err() != nil || jobs.Final(job.GetState()) {
			why, _ := g.Client.Jobs.ExplainJob(g.Context(), &apiv1.ExplainJobRequest{Id: id})
			g.t.Fatalf("job %s is %s (%v), and should be in %v: %s\n%v",
				id, why.GetJob().GetState(), err, states, why.GetExplanation(), why.GetTimeline())
		}
	}
}

// AwaitAgent waits until an agent exists and meets a condition.
func (g *Gateway) AwaitAgent(name string, cond func(*apiv1.Agent) bool) *apiv1.Agent {
	g.t.Helper()
	ctx := g.Context()
	var last *apiv1.Agent
	for ; ; time.Sleep(pollInterval) {
		agent, err := g.Client.Fleet.GetAgent(ctx, &apiv1.GetAgentRequest{Name: name})
		if err == nil {
			last = agent
			if cond(agent) {
				return agent
			}
		}
		if ctx.Err() != nil {
			g.t.Fatalf("agent %s never met the condition (%v); it was last %v", name, err, last)
		}
	}
}

// Events lists the events so far. The filter may be nil.
func (g *Gateway) Events(filter *apiv1.EventFilter) []*apiv1.Event {
	g.t.Helper()
	var events []*apiv1.Event
	for event, err := range g.Client.ListEvents(g.Context(), &apiv1.ListEventsRequest{Filter: filter, PageSize: 1000}) {
		events = append(events, must[*apiv1.Event](g.t, "listing events")(event, err))
	}
	return events
}
