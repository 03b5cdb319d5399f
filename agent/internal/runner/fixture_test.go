package runner

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/journal"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// The fixture's commands, and the times in its orders.
const (
	change     = "CHANGE"
	converge   = "CONVERGE"
	read       = "READ"
	supervised = "SUPERVISED"

	jobTimeout = time.Minute
	orderLife  = 5 * time.Minute
)

var (
	testAgent = signing.Identity{TenantID: "11111111-1111-4111-8111-111111111111", ServerID: "22222222-2222-4222-8222-222222222222"}
	orderKey  = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
)

// fixture is a Runner with a real journal and a fake clock. The test plays the gateway, and names each job by its
// idempotency key. Each method returns once the runner has nothing left to do.
type fixture struct {
	t       *testing.T
	runner  *Runner
	journal *journal.Journal
	path    string
	// startsDir is the folder for unused starts of the next runner, if it has one.
	startsDir string
	allowed   map[string]bool
	// shutdown begins the current runner's Shutdown, unless it has begun. The channel is closed when that returns.
	shutdown func(grace time.Duration) <-chan struct{}
	// starts holds the latest start that the runner has named for each job.
	starts map[string]*agentv1.Start

	mu   sync.Mutex // guards the fields below
	keys map[string]string
	// bodies replaces the default command, which runs until finish is called or its context ends.
	bodies   map[string]commandFunc
	finished map[string]chan struct{}
	runs     []string
}

type commandFunc = func(context.Context, command.Job) (command.Result, error)

func withRunner(t *testing.T, test func(*fixture)) {
	synctest.Test(t, func(t *testing.T) {
		f := &fixture{
			t: t, allowed: map[string]bool{change: true, supervised: true, converge: true, read: true}, starts: map[string]*agentv1.Start{},
			keys: map[string]string{}, bodies: map[string]commandFunc{}, finished: map[string]chan struct{}{},
		}
		f.boot(filepath.Join(t.TempDir(), "journal.db"))
		test(f)
	})
}

func (f *fixture) openJournal(path string) *journal.Journal {
	j := expect.Must(journal.Open(path, slog.New(slog.DiscardHandler)))
	f.t.Cleanup(func() { _ = j.Close() })
	return j
}

// boot starts a runner on a journal file, and connects it.
func (f *fixture) boot(path string) {
	f.path = path
	f.journal = f.openJournal(path)
	commands := map[string]command.Command{}
	for _, spec := range []commandspec.Spec{{Type: change}, {Type: supervised}, {Type: converge, Convergent: true}, {Type: read, ReadOnly: true}} {
		spec.Schema = `{"type":"object"}`
		commands[spec.Type] = command.Command{Spec: spec, Run: f.runCommand, Supervised: spec.Type == supervised}
	}
	r := expect.Must(New(Config{
		Policy: Policy{
			Commands: commands, Allowed: f.allowed,
			OrderKeys:    func() [][]byte { return [][]byte{signing.PublicKey(orderKey)} },
			Capabilities: func() []string { return nil },
		},
		Journal: f.journal.Namespace("agent"), DigestKey: []byte("digest key"), StartsDir: f.startsDir,
		Changed: func() {},
		Log:     slog.New(slog.DiscardHandler), Now: time.Now,
	}))
	f.runner = r
	var once sync.Once
	done := make(chan struct{})
	shutdown := func(grace time.Duration) <-chan struct{} {
		once.Do(func() {
			go func() {
				r.Shutdown(grace)
				close(done)
			}()
		})
		synctest.Wait()
		return done
	}
	f.shutdown = shutdown
	f.t.Cleanup(r.Close)
	f.t.Cleanup(func() { <-shutdown(0) })
	r.Attach()
}

// copyJournal returns a copy of what the journal has on disk.
func (f *fixture) copyJournal() string {
	path := filepath.Join(f.t.TempDir(), "journal.db")
	expect.OK(os.WriteFile(path, expect.Must(os.ReadFile(f.path)), 0o600))
	if _, err := os.Stat(f.path + ".events"); err == nil {
		expect.OK(os.CopyFS(path+".events", os.DirFS(f.path+".events")))
	}
	return path
}

// crash starts a new runner from what is on disk. Nothing that the old runner does afterwards reaches the new one.
func (f *fixture) crash() {
	synctest.Wait()
	path := f.copyJournal()
	<-f.shutdown(0)
	f.boot(path)
}

func (f *fixture) runCommand(ctx context.Context, job command.Job) (command.Result, error) {
	f.mu.Lock()
	key := f.keys[job.ID()]
	body, finished := f.bodies[key], make(chan struct{})
	f.finished[key] = finished
	if job.Resumed() {
		key += " resumed"
	}
	f.runs = append(f.runs, key)
	f.mu.Unlock()
	if body != nil {
		return body(ctx, job)
	}
	select {
	case <-finished:
		return command.Result{}, nil
	case <-ctx.Done():
		return command.Result{}, ctx.Err()
	}
}

func (f *fixture) setBody(key string, body commandFunc) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.bodies[key] = body
}

func (f *fixture) finish(key string) {
	f.mu.Lock()
	close(f.finished[key])
	f.mu.Unlock()
	synctest.Wait()
}

func jobID(key string) string { return jobs.ID(testAgent.TenantID, testAgent.ServerID, key) }

type requestOption func(*agentv1.Order, *agentv1.CommandRequest)

func inLane(lane string) requestOption {
	return func(o *agentv1.Order, _ *agentv1.CommandRequest) { o.Lane = lane }
}

// afterEvent says that the gateway has stored the job's events up to seq.
func afterEvent(seq uint64) requestOption {
	return func(_ *agentv1.Order, req *agentv1.CommandRequest) { req.LastEvent = seq }
}

func (f *fixture) request(key, commandType string, options ...requestOption) {
	f.mu.Lock()
	f.keys[jobID(key)] = key
	f.mu.Unlock()
	order := &agentv1.Order{
		TenantId: testAgent.TenantID, ServerId: testAgent.ServerID, JobId: jobID(key), IdempotencyKey: key, Type: commandType,
		ArgsJson: "{}", TimeoutSec: int32(jobTimeout.Seconds()), ExpiresAt: timestamppb.New(time.Now().Add(orderLife)),
	}
	req := &agentv1.CommandRequest{
		JobId: jobID(key), IdempotencyKey: key, Type: commandType, ArgsJson: "{}", TimeoutSec: order.GetTimeoutSec(),
	}
	for _, option := range options {
		option(order, req)
	}
	req.Order = expect.Must(signing.SignOrder(orderKey, order))
	f.runner.Request(testAgent, req)
	synctest.Wait()
}

func (f *fixture) grant(key string) {
	f.runner.Decide(&agentv1.StartDecision{JobId: jobID(key), StartId: f.starts[key].GetId(), Granted: true})
	synctest.Wait()
}

func (f *fixture) deny(key string) {
	denial := &agentv1.Error{Code: agentv1.ErrorCode_ERR_WRONG_STATE, Message: "denied"}
	f.runner.Decide(&agentv1.StartDecision{JobId: jobID(key), StartId: f.starts[key].GetId(), Error: denial})
	synctest.Wait()
}

// start takes a changing job in a free lane as far as running.
func (f *fixture) start(key, commandType string, options ...requestOption) {
	f.t.Helper()
	f.request(key, commandType, options...)
	f.wantSent(key + " accepted with a start")
	f.grant(key)
}

func (f *fixture) cancel(key string) {
	f.runner.Cancel(&agentv1.CommandCancel{JobId: jobID(key)})
	synctest.Wait()
}

func (f *fixture) acknowledge(key string, through uint64) {
	f.runner.Acknowledge(&agentv1.EventAck{Through: map[string]uint64{jobID(key): through}})
	synctest.Wait()
}

func (f *fixture) reconnect() {
	f.runner.Detach()
	f.runner.Attach()
}

func (f *fixture) sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// sent takes all that the runner is ready to send, and describes each message in a line.
func (f *fixture) sent() (lines []string) {
	for m, ok := f.runner.Next(); ok; m, ok = f.runner.Next() {
		lines = append(lines, f.describe(m))
	}
	return lines
}

func (f *fixture) describe(m Message) string {
	var key string
	if body, ok := m.Body.(interface{ GetJobId() string }); ok {
		key = f.keys[body.GetJobId()]
	}
	switch body := m.Body.(type) {
	case *agentv1.CommandAck:
		line := key + " accepted"
		if !body.GetAccepted() {
			line = key + " refused " + body.GetError().GetCode().String()
		}
		if body.GetStarted() {
			line += " as started"
		}
		if body.GetStart() != nil {
			f.starts[key] = body.GetStart()
			line += " with a start"
		}
		return line
	case *agentv1.StartRequest:
		f.starts[key] = body.GetStart()
		return key + " asks to start"
	case *agentv1.CommandProgress:
		return fmt.Sprintf("%s #%d step", key, body.GetSeq())
	case *agentv1.CommandLog:
		return fmt.Sprintf("%s #%d output", key, body.GetSeq())
	case *agentv1.CommandResult:
		if body.GetOutcome().GetReplayed() {
			return fmt.Sprintf("%s #%d succeeded, replayed", key, body.GetSeq())
		}
		return fmt.Sprintf("%s #%d succeeded", key, body.GetSeq())
	case *agentv1.CommandError:
		return fmt.Sprintf("%s #%d %s", key, body.GetSeq(), body.GetError().GetCode())
	case *agentv1.JournalAnswer:
		return fmt.Sprint("started: ", body.GetStarted())
	}
	return m.Type.String()
}

func (f *fixture) wantSent(want ...string) {
	f.t.Helper()
	if got := f.sent(); !slices.Equal(got, want) {
		f.t.Fatalf("the runner sent [%s], want [%s]", strings.Join(got, "; "), strings.Join(want, "; "))
	}
}

// wantRuns checks which commands have begun so far, and in which order.
func (f *fixture) wantRuns(want ...string) {
	f.t.Helper()
	f.mu.Lock()
	defer f.mu.Unlock()
	if !slices.Equal(f.runs, want) {
		f.t.Fatalf("the commands that ran are %q, want %q", f.runs, want)
	}
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
