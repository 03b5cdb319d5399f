package agent_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed"
)

const schema = `{"type":"object","additionalProperties":false,"properties":{
	"say":{"type":"string"},"wait":{"type":"boolean"},"password":{"type":"string","writeOnly":true}}}`

type args struct {
	Say      string `json:"say"`
	Wait     bool   `json:"wait"`
	Password string `json:"password"`
}

type runFunc = func(context.Context, command.Job, args) (command.Result, error)

// rig is a gateway and one agent's configuration. Its commands CHANGE, CONVERGE
// and READ print `say`, and with `wait` go on until they are released or stopped.
type rig struct {
	*gateway
	config  agent.Config
	starts  atomic.Int32
	waiting chan command.Job
	release chan struct{}
	logs    logs
	host    host
}

type logs struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logs) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logs) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

type host struct {
	docker, hang atomic.Bool
}

func (h *host) Describe(ctx context.Context) *agentv1.Host {
	if h.hang.Load() {
		<-ctx.Done()
	}
	d := &agentv1.Host{Fingerprint: "f", Capabilities: []string{"nginx"}}
	if h.docker.Load() {
		d.Capabilities = append(d.Capabilities, "docker")
	}
	return d
}

func (h *host) Status(context.Context) (*agentv1.SystemLoad, map[string]agentv1.ServiceState) {
	return &agentv1.SystemLoad{CpuPercent: 7}, nil
}

func newRig(t *testing.T, s script) *rig {
	r := &rig{gateway: newGateway(t, s), waiting: make(chan command.Job, 16), release: make(chan struct{})}
	r.config = agent.Config{
		StateDir: filepath.Join(t.TempDir(), "state"), Gateways: []string{r.addr}, Token: r.token, Name: "web-1", Host: &r.host,
		ShutdownGrace: time.Millisecond, Logger: slog.New(slog.NewTextHandler(&r.logs, &slog.HandlerOptions{Level: slog.LevelDebug})),
	}
	for _, spec := range []commandspec.Spec{{Type: "CHANGE"}, {Type: "CONVERGE", Convergent: true}, {Type: "READ", ReadOnly: true}, {Type: "SHELL"}} {
		r.register(spec, r.speak)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%.6000s", r.logs.String())
		}
	})
	return r
}

func (r *rig) register(spec commandspec.Spec, run runFunc) {
	spec.Schema = schema
	r.config.Commands = append(r.config.Commands, command.New(spec, run))
}

func (r *rig) speak(ctx context.Context, job command.Job, a args) (command.Result, error) {
	r.starts.Add(1)
	_, _ = io.WriteString(job.Stdout(), a.Say)
	if a.Wait {
		r.waiting <- job
		select {
		case <-r.release:
		case <-ctx.Done():
			return command.Result{}, ctx.Err()
		}
	}
	return command.Result{Summary: "said " + a.Say}, nil
}

// run is one run of an agent.
type run struct {
	*agent.Agent
	t      *testing.T
	cancel context.CancelFunc
	done   chan struct{}
	err    error
}

func (r *rig) start() *run {
	ctx, cancel := context.WithCancel(context.Background())
	a := &run{Agent: must(agent.New(r.config)), t: r.t, cancel: cancel, done: make(chan struct{})}
	go func() { defer close(a.done); a.err = a.Run(ctx) }()
	r.t.Cleanup(func() { cancel(); <-a.done })
	return a
}

func (a *run) result() error {
	a.t.Helper()
	receive(a.t, "Run to return", a.done)
	return a.err
}

func (a *run) stop() {
	a.t.Helper()
	a.cancel()
	check(a.t, a.result())
}

func (r *rig) connect() (*run, *conn) {
	r.t.Helper()
	a := r.start()
	c := r.accept()
	receive(r.t, "the agent to be ready", a.Ready())
	return a, c
}

// snapshot copies the state folder, as a crash at this moment would leave it. No
// write may be under way.
func (r *rig) snapshot() string {
	dir := filepath.Join(r.t.TempDir(), "state")
	check(r.t, os.CopyFS(dir, os.DirFS(r.config.StateDir)))
	return dir
}

// crash starts the agent anew from its disk as it is now. The first run ends unheard.
func (r *rig) crash(a *run, c *conn) (*run, *conn) {
	r.t.Helper()
	dir := r.snapshot()
	a.cancel()
	for m := c.next(); m != nil; m = c.next() {
		if e, ok := m.(interface{ GetJobId() string }); ok {
			c.acknowledge(e.GetJobId(), 1<<60)
		}
	}
	check(r.t, a.result())
	r.config.StateDir = dir
	return r.connect()
}

func (r *rig) awaitLog(text string) {
	r.t.Helper()
	testbed.Eventually(r.t, "a log line with "+text, func() bool { return strings.Contains(r.logs.String(), text) })
}

func (r *rig) wantStarts(n int32) {
	r.t.Helper()
	if got := r.starts.Load(); got != n {
		r.t.Fatalf("commands started %d times, want %d", got, n)
	}
}

func (r *rig) read(name string) []byte {
	data, err := os.ReadFile(filepath.Join(r.config.StateDir, name))
	if !errors.Is(err, os.ErrNotExist) {
		check(r.t, err)
	}
	return data
}

func wantRefusal(t *testing.T, ack *agentv1.CommandAck, code agentv1.ErrorCode, retryable bool) {
	t.Helper()
	if ack.GetAccepted() || ack.GetError().GetCode() != code || ack.GetError().GetRetryable() != retryable {
		t.Fatalf("got %v, want a refusal with %s and retryable=%t", ack, code, retryable)
	}
}

func slow(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
}

func bothTransports(t *testing.T, test func(*testing.T, agent.Transport)) {
	for _, transport := range []agent.Transport{agent.GRPC, agent.WebSocket} {
		t.Run(transport.String(), func(t *testing.T) { t.Parallel(); test(t, transport) })
	}
}
