package opamp_test

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

const (
	online  = apiv1.AgentState_AGENT_STATE_ONLINE
	offline = apiv1.AgentState_AGENT_STATE_OFFLINE

	succeeded  = apiv1.RolloutState_ROLLOUT_STATE_SUCCEEDED
	rolledBack = apiv1.RolloutState_ROLLOUT_STATE_ROLLED_BACK
)

// site is a whole gateway in this process.
type site struct {
	t      *testing.T
	config gateway.Config
	stop   func()
	ca     string

	*client.Client
	opamp    apiv1.OpampServiceClient
	rollouts apiv1.RolloutServiceClient
}

func start(t *testing.T, options ...func(*gateway.Config)) *site {
	t.Helper()
	if testing.Short() {
		t.Skip("runs a whole gateway, and waits for its heartbeats")
	}
	g := &site{t: t, config: gateway.DefaultConfig()}
	g.config.Agents.Heartbeat, g.config.Agents.Drain = time.Second, -1
	g.config.Logger = slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	for _, option := range options {
		option(&g.config)
	}
	g.place()
	g.run()
	return g
}

func heartbeat(d time.Duration) func(*gateway.Config) {
	return func(c *gateway.Config) { c.Adapters.OpAMP.Heartbeat = d }
}

func trustOnFirstUse(c *gateway.Config) { c.Adapters.OpAMP.TrustOnFirstUse = true }

// pair starts two gateways on one Redis.
func pair(t *testing.T, options ...func(*gateway.Config)) (first, second *site) {
	t.Helper()
	url := testbed.Redis(t).URL
	first = start(t, append(options, func(c *gateway.Config) {
		c.Redis.URL, c.Agents.Heartbeat = url, gateway.DefaultConfig().Agents.Heartbeat
	})...)
	second = &site{t: t, config: first.config}
	second.place()
	check(t, os.CopyFS(filepath.Join(second.config.DataDir, "credentials"), os.DirFS(filepath.Join(first.config.DataDir, "credentials"))))
	second.run()
	return first, second
}

func (g *site) place() {
	c := &g.config
	c.DataDir, c.Adapters.OpAMP.Listen = g.t.TempDir(), testbed.FreeAddr(g.t)
	c.AgentListen, c.APIListen, c.OpsListen = "127.0.0.1:0", "127.0.0.1:0", "127.0.0.1:0"
}

func (g *site) run() {
	t := g.t
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	s, err := gateway.New(ctx, g.config)
	check(t, err)
	done := make(chan error)
	go func() { done <- s.Run(ctx) }()
	g.stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("the gateway ended with %v", err)
		}
	})
	t.Cleanup(g.stop)
	profile, err := client.LoadProfile(s.ProfilePath())
	check(t, err)
	c, err := client.New(profile)
	check(t, err)
	t.Cleanup(func() { _ = c.Close() })
	g.Client, g.ca = c, profile.CA
	g.opamp, g.rollouts = apiv1.NewOpampServiceClient(c.Conn()), apiv1.NewRolloutServiceClient(c.Conn())
}

func (g *site) restart() {
	g.stop()
	g.run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantCode(t *testing.T, err error, code fault.Code, words string) {
	t.Helper()
	if !fault.Is(err, code) || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, and want %s with %q", err, code, words)
	}
}

func (g *site) url(scheme string) string {
	return scheme + "://" + g.config.Adapters.OpAMP.Listen + "/v1/opamp"
}

func (g *site) trust() *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM([]byte(g.ca))
	return config
}

// token is for the agents that have the label group=NAME.
func (g *site) token(group string) string {
	g.t.Helper()
	made, err := g.Tokens.CreateToken(g.t.Context(), &apiv1.CreateTokenRequest{Protocol: "opamp", Uses: 20, Labels: map[string]string{"group": group}})
	check(g.t, err)
	return made.GetSecret()
}

func (g *site) awaitAgent(name string, cond func(*apiv1.Agent) bool) (a *apiv1.Agent) {
	g.t.Helper()
	testbed.Eventually(g.t, "the agent "+name, func() bool {
		a, _ = g.Fleet.GetAgent(g.t.Context(), &apiv1.GetAgentRequest{Name: name})
		return a != nil && cond(a)
	})
	return a
}

func connected(a *apiv1.Agent) bool { return a.GetConnected() && len(a.GetCapabilities()) > 0 }

func (g *site) status(name string) *apiv1.OpampAgent {
	g.t.Helper()
	status, err := g.opamp.GetOpampAgent(g.t.Context(), &apiv1.GetOpampAgentRequest{Name: name})
	check(g.t, err)
	return status
}

func (g *site) count(eventType string) (n int) {
	g.t.Helper()
	for _, err := range g.ListEvents(g.t.Context(), &apiv1.ListEventsRequest{Filter: &apiv1.EventFilter{Types: []string{eventType}}}) {
		check(g.t, err)
		n++
	}
	return n
}

func plan(soak int32) *apiv1.RolloutPlan {
	return &apiv1.RolloutPlan{MaxParallel: "100%", SoakSec: proto.Int32(soak)}
}

func (g *site) apply(group, content string, soak int32) *apiv1.Rollout {
	g.t.Helper()
	r, err := g.rollouts.ApplyConfig(g.t.Context(), &apiv1.ApplyConfigRequest{
		Name: group, Kind: "opamp", Format: "yaml", Content: content, Selector: "group=" + group, Plan: plan(soak),
	})
	check(g.t, err)
	return r
}

func (g *site) assign(group, name, kind, version, content string) *apiv1.Rollout {
	g.t.Helper()
	ctx, sum := g.t.Context(), sha256.Sum256([]byte(content))
	hash := hex.EncodeToString(sum[:])
	_, err := g.rollouts.UploadPackage(ctx, &apiv1.UploadPackageRequest{Sha256: hash, Size: int64(len(content)), Data: []byte(content)})
	check(g.t, err)
	_, err = g.rollouts.AddPackage(ctx, &apiv1.AddPackageRequest{Name: name, Version: version, Kind: kind, Sha256: hash, Signature: []byte("signed")})
	check(g.t, err)
	r, err := g.rollouts.AssignPackage(ctx, &apiv1.AssignPackageRequest{Name: name, Version: version, Selector: "group=" + group, Plan: plan(0)})
	check(g.t, err)
	return r
}

// awaitRollout waits for a roll-out's end, and calls meanwhile while it does.
func (g *site) awaitRollout(r *apiv1.Rollout, want apiv1.RolloutState, meanwhile ...func()) *apiv1.Rollout {
	g.t.Helper()
	testbed.Eventually(g.t, "the end of a roll-out of "+r.GetName(), func() bool {
		for _, f := range meanwhile {
			f()
		}
		var err error
		r, err = g.rollouts.GetRollout(g.t.Context(), &apiv1.GetRolloutRequest{Id: r.GetId()})
		check(g.t, err)
		return slices.Contains([]apiv1.RolloutState{succeeded, rolledBack}, r.GetState())
	})
	if r.GetState() != want {
		g.t.Fatalf("the roll-out should be %s: %v", want, r)
	}
	return r
}

func (g *site) effective(name string) string {
	g.t.Helper()
	reply, _ := g.rollouts.GetEffectiveConfig(g.t.Context(), &apiv1.GetEffectiveConfigRequest{Name: name})
	return reply.String()
}

func (g *site) connections(name, group string, d *apiv1.Destinations) {
	g.t.Helper()
	_, err := g.opamp.SetConnectionSettings(g.t.Context(), &apiv1.SetConnectionSettingsRequest{Name: name, Selector: "group=" + group, Destinations: d})
	check(g.t, err)
}

func (g *site) enqueue(name, commandType, args string) *apiv1.Job {
	g.t.Helper()
	job, err := g.Enqueue(g.t.Context(), &apiv1.EnqueueJobRequest{ServerId: name, Type: commandType, ArgsJson: args})
	check(g.t, err)
	return job
}

func (g *site) awaitJob(job *apiv1.Job, state apiv1.JobState) *apiv1.Job {
	g.t.Helper()
	testbed.Eventually(g.t, job.GetType()+" to be "+state.String(), func() bool {
		var err error
		job, err = apiv1.NewJobServiceClient(g.Conn()).GetJob(g.t.Context(), &apiv1.GetJobRequest{Id: job.GetId()})
		check(g.t, err)
		return job.GetState() == state
	})
	return job
}

// viewer is a client whose key may only look.
func (g *site) viewer() *client.Client {
	g.t.Helper()
	key, err := apiv1.NewAccessServiceClient(g.Conn()).CreateKey(g.t.Context(), &apiv1.CreateKeyRequest{Name: "viewer", Role: apiv1.Role_ROLE_VIEWER})
	check(g.t, err)
	profile, err := client.LoadProfile(filepath.Join(g.config.DataDir, "admin.json"))
	check(g.t, err)
	profile.APIKey = key.GetSecret()
	c, err := client.New(profile)
	check(g.t, err)
	g.t.Cleanup(func() { _ = c.Close() })
	return c
}
