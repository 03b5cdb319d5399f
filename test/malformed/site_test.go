// Package malformed fuzzes every protocol that a gateway serves to callers and to external agents. Each target
// checks that no request makes the gateway report a failure of its own, panic or hang.
//
// The gateway runs in the test's process, so that its coverage guides the fuzzer. It reaches nothing outside the
// process: no webhook can be created, no name resolves, tracing is off, and the agents' commands do nothing.
package malformed

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/internal/base/rows"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	anyPort = "127.0.0.1:0"
	// watchTime is how long the fuzzer listens to a call that is meant to stay open.
	watchTime = 40 * time.Millisecond
	// callsPerSite is how many calls of the API one gateway gets. The fuzzer revokes and deletes what the gateway
	// began with, so later calls would only find that those things are gone.
	callsPerSite = 3000
)

func TestMain(m *testing.M) {
	expect.OK(os.Setenv("OTEL_SDK_DISABLED", "true"))
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		return nil, errors.New("these tests resolve no names")
	}}
	m.Run()
}

// site is a gateway with agents, jobs, a batch, configurations and a package. Its set-up panics at an error,
// because a fuzz target may not use its testing.F.
type site struct {
	*gateway.Server
	api *client.Client
	// key is an owner key. Its ID is not among the names, so the fuzzer cannot revoke it.
	key string
	// names maps placeholders such as $job to the things that exist.
	names map[string]string
	// opampToken admits OpAMP agents, and cookie and csrf belong to a session of the console.
	opampToken, cookie, csrf string

	tls  *tls.Config
	web  *http.Client
	conn *grpc.ClientConn
	log  *errorLog

	dir     string
	stop    context.CancelFunc
	running sync.WaitGroup
}

// startSite starts a site that ends with the test. configure may be nil.
func startSite(t testing.TB, configure func(*gateway.Config)) *site {
	if testing.Short() {
		t.Skip("a site takes seconds to start")
	}
	s := newSite(t.TempDir(), configure)
	t.Cleanup(s.close)
	return s
}

// renewedSites returns a function that gives the site for the next call. It moves on to a fresh site after
// callsPerSite calls. That one is built in the background, because Go's fuzzer limits the time of a call.
func renewedSites(f *testing.F) func() *site {
	if testing.Short() {
		f.Skip("the seeds make thousands of calls")
	}
	parent := f.TempDir()
	current := newSite(parent, nil)
	var next chan *site
	var closing sync.WaitGroup
	f.Cleanup(func() {
		current.close()
		if next != nil {
			(<-next).close()
		}
		closing.Wait()
	})
	calls := 0
	return func() *site {
		calls++
		if calls == callsPerSite {
			built := make(chan *site, 1)
			next = built
			go func() { built <- newSite(parent, nil) }()
		}
		select {
		case fresh := <-next:
			closing.Go(current.close)
			current = fresh
			next = nil
			calls = 0
		default:
		}
		return current
	}
}

func newSite(parent string, configure func(*gateway.Config)) *site {
	ctx, stop := context.WithCancel(context.Background())
	s := &site{dir: expect.Must(os.MkdirTemp(parent, "site")), stop: stop, names: map[string]string{}, log: new(errorLog)}
	c := gateway.Config{
		DataDir: filepath.Join(s.dir, "gateway"), AgentListen: anyPort, APIListen: anyPort, OpsListen: anyPort,
		Agents: gateway.Agents{Drain: -1}, Logger: slog.New(s.log),
		Adapters: gateway.Adapters{OpAMP: gateway.OpAMP{Listen: anyPort, TrustOnFirstUse: true}},
	}
	if configure != nil {
		configure(&c)
	}
	s.Server = expect.Must(gateway.New(ctx, c))
	s.running.Go(func() { expect.OK(s.Run(ctx)) })

	profile := expect.Must(client.LoadProfile(s.ProfilePath()))
	s.key = profile.APIKey
	s.api = expect.Must(client.New(profile))
	s.tls = &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "localhost"}
	s.tls.RootCAs.AppendCertsFromPEM([]byte(profile.CA))
	s.web = &http.Client{
		Transport:     &http.Transport{TLSClientConfig: s.tls, DisableCompression: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	s.conn = dialGRPC(s.APIAddr(), s.tls)

	s.addAgents(ctx)
	s.addJobs(ctx)
	s.addRollouts(ctx)
	s.addCredentials(ctx)
	s.addOpAMPAgent(ctx)
	s.signIn(ctx)
	return s
}

func (s *site) close() {
	s.web.CloseIdleConnections()
	_ = errors.Join(s.conn.Close(), s.api.Close())
	s.stop()
	s.running.Wait()
	expect.OK(os.RemoveAll(s.dir))
}

// addAgents connects web-1 and spare, and enrols gone, which then disconnects.
func (s *site) addAgents(ctx context.Context) {
	request := &apiv1.CreateTokenRequest{Uses: 3, Labels: map[string]string{"env": "prod"}}
	token := expect.Must(s.api.Tokens.CreateToken(ctx, request)).GetSecret()
	start := func(ctx context.Context, name string) (serverID string) {
		a := expect.Must(agent.New(agent.Config{
			StateDir: filepath.Join(s.dir, name), Gateways: []string{s.AgentAddr()}, Token: token, Name: name,
			Commands: idleCommands(), Host: describedHost{name}, Logger: slog.New(slog.DiscardHandler),
		}))
		s.running.Go(func() { _ = a.Run(ctx) }) // It fails if the fuzzer revokes the agent.
		select {
		case <-a.Ready():
		case <-time.After(testbed.Timeout):
			panic(name + " did not connect")
		}
		return a.Identity().ServerID
	}
	s.names["$server"] = start(ctx, "web-1")
	start(ctx, "spare")
	briefly, disconnect := context.WithCancel(ctx)
	defer disconnect()
	start(briefly, "gone")
}

func (s *site) addJobs(ctx context.Context) {
	ping := func(server string) *apiv1.EnqueueJobRequest {
		return &apiv1.EnqueueJobRequest{ServerId: server, Type: commandspec.Ping, Metadata: map[string]string{"a": "b"}}
	}
	expect.Must(s.api.Run(ctx, ping("spare")))
	s.names["$job"] = expect.Must(s.api.Run(ctx, ping("web-1"))).GetId()
	for expect.Must(s.api.Fleet.GetAgent(ctx, &apiv1.GetAgentRequest{Name: "gone"})).GetConnected() {
		time.Sleep(time.Millisecond)
	}
	s.names["$queued"] = expect.Must(s.api.Enqueue(ctx, ping("gone"))).GetId()
	batch := &apiv1.CreateBatchRequest{All: true, Type: commandspec.Ping, Canary: "1", SoakSec: 3600}
	s.names["$batch"] = expect.Must(s.api.StartBatch(ctx, batch)).GetId()
	s.names["$page"] = expect.Must(s.api.Jobs.ListJobs(ctx, &apiv1.ListJobsRequest{PageSize: 1})).GetNextPageToken()
	s.names["$cursor"] = expect.Must(s.api.Events.ListEvents(ctx, &apiv1.ListEventsRequest{PageSize: 1})).GetCursor()
}

func (s *site) addRollouts(ctx context.Context) {
	for _, config := range []*apiv1.ApplyConfigRequest{
		{Name: "collector", Kind: "opamp"}, {Name: "logs", Kind: "pipeline"}, {Name: "app", Path: "app/app.yaml"},
	} {
		config.Content = "level: info\n"
		config.All = true
		s.names["$rollout"] = expect.Must(s.api.Rollouts.ApplyConfig(ctx, config)).GetId()
	}
	content := strings.NewReader("the content of a package")
	sum := hex.EncodeToString(expect.Must(s.api.Upload(ctx, content, content.Size())))
	s.names["$sha256"] = sum
	expect.Must(s.api.Rollouts.AddPackage(ctx, &apiv1.AddPackageRequest{
		Name: "plugin", Version: "1", Kind: "addon", Sha256: sum,
	}))
	expect.Must(s.api.Rollouts.AssignPackage(ctx, &apiv1.AssignPackageRequest{Name: "plugin", Version: "1", All: true}))
}

func (s *site) addCredentials(ctx context.Context) {
	expect.Must(s.api.Access.CreateTenant(ctx, &apiv1.CreateTenantRequest{Name: "other"}))
	key := expect.Must(s.api.Access.CreateKey(ctx, &apiv1.CreateKeyRequest{Name: "spare", Role: apiv1.Role_ROLE_VIEWER}))
	s.names["$key"] = key.GetKey().GetId()
	token := expect.Must(s.api.Tokens.CreateToken(ctx, &apiv1.CreateTokenRequest{Uses: 10}))
	s.names["$token"] = token.GetToken().GetId()
	s.names["$enrolment"] = token.GetSecret()
	request := &apiv1.CreateTokenRequest{Protocol: "opamp", Uses: 1000}
	s.opampToken = expect.Must(s.api.Tokens.CreateToken(ctx, request)).GetSecret()
}

// expand replaces the placeholders in a text.
func (s *site) expand(text string) string {
	for _, name := range slices.Sorted(maps.Keys(s.names)) {
		text = strings.ReplaceAll(text, name, s.names[name])
	}
	return text
}

// idleCommands returns the built-in commands' specs, with bodies that touch nothing and succeed at once.
func idleCommands() (all []command.Command) {
	for _, spec := range commandspec.Builtins() {
		all = append(all, command.Command{Spec: spec, Run: func(_ context.Context, job command.Job) (command.Result, error) {
			switch spec.Type {
			case commandspec.Query:
				w := expect.Must(rows.NewWriter(job.Stdout(), []rows.Column{{Name: "n", Type: rows.Integer}}, 0))
				return command.Result{Data: json.RawMessage(`{"rows":1}`)}, w.Write([]rows.Value{rows.Int(1)})
			case commandspec.DatastoreInfo:
				report := `{"datastores":[{"name":"db","kind":"redis","shards":[{"id":"0","role":"primary"}]}]}`
				return command.Result{Data: json.RawMessage(report)}, nil
			}
			_, err := fmt.Fprintln(job.Stdout(), "done")
			return command.Result{}, err
		}})
	}
	return all
}

// describedHost is a made-up machine with one datastore and one script.
type describedHost struct{ name string }

func (h describedHost) Describe(context.Context) *agentv1.Host {
	host := &agentv1.Host{
		Fingerprint: h.name, Scripts: []string{"tidy"},
		Datastores: []*agentv1.Datastore{{Name: "db", Kind: "redis", Service: "redis", Actions: []string{"db/compact"}}},
	}
	for _, spec := range commandspec.Builtins() {
		host.Capabilities = append(host.Capabilities, spec.Capabilities...)
	}
	return host
}

func (describedHost) Status(context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	return new(agentv1.SystemLoad), nil
}

// errorLog is a slog.Handler that keeps errors, and the panics that net/http recovers and logs at a lower level.
type errorLog struct {
	mu    sync.Mutex // guards lines
	lines []string
}

func (*errorLog) Enabled(context.Context, slog.Level) bool { return true }
func (l *errorLog) WithAttrs([]slog.Attr) slog.Handler     { return l }
func (l *errorLog) WithGroup(string) slog.Handler          { return l }

func (l *errorLog) Handle(_ context.Context, r slog.Record) error {
	if r.Level < slog.LevelError && !strings.HasPrefix(r.Message, "http: panic") {
		return nil
	}
	line := r.Message
	r.Attrs(func(a slog.Attr) bool {
		line += " " + a.String()
		return true
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines, line)
	return nil
}

// check fails the test if the gateway has logged an error since the last check. That also finds a request that
// was accepted and then broke the gateway's background work.
func (l *errorLog) check(t *testing.T) {
	t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, line := range l.lines {
		t.Errorf("the gateway logged: %.4000s", line)
	}
	l.lines = nil
}
