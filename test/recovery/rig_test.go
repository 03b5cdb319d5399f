//go:build linux

// Package recovery_test breaks one gateway and its agents from outside, and checks
// the promises of docs/guarantees.md against what the commands really did. The
// programs have no hooks for it.
package recovery_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

const (
	queued     = apiv1.JobState_JOB_STATE_QUEUED
	dispatched = apiv1.JobState_JOB_STATE_DISPATCHED
	accepted   = apiv1.JobState_JOB_STATE_ACCEPTED
	running    = apiv1.JobState_JOB_STATE_RUNNING
	succeeded  = apiv1.JobState_JOB_STATE_SUCCEEDED
	failed     = apiv1.JobState_JOB_STATE_FAILED
	rejected   = apiv1.JobState_JOB_STATE_REJECTED
	cancelled  = apiv1.JobState_JOB_STATE_CANCELLED
	expired    = apiv1.JobState_JOB_STATE_EXPIRED
	unknown    = apiv1.JobState_JOB_STATE_UNKNOWN
)

// These tests mostly wait, so more of them run at once than there are cores.
func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", strconv.Itoa(max(runtime.GOMAXPROCS(0), 4))) // -parallel still wins
	m.Run()
}

// site is a gateway, and a witness of what its jobs do.
type site struct {
	*harness.Gateway
	witness *harness.Witness
	t       *testing.T
}

// newSite has a short heartbeat, since agents wait at most that long between dials.
func newSite(t *testing.T, options ...harness.Option) *site {
	t.Helper()
	options = append([]harness.Option{harness.Flags("--heartbeat", "2s")}, options...)
	return &site{harness.Start(t, options...), harness.NewWitness(t), t}
}

func transports(t *testing.T, test func(t *testing.T, transport harness.Option)) {
	t.Helper()
	for _, name := range []string{"grpc", "websocket"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, harness.Flags("--transport", name))
		})
	}
}

func via(address string) harness.Option { return harness.Flags("--gateway", address) }

// marked is a request, keyed by the word, that tells the witness of its start and
// then runs more commands.
func (s *site) marked(a *harness.Agent, word string, then ...string) *apiv1.EnqueueJobRequest {
	req := a.Shell(strings.Join(append([]string{s.witness.Mark(word)}, then...), "; "))
	req.IdempotencyKey = word
	return req
}

func (s *site) send(a *harness.Agent, word string, then ...string) (id string) {
	s.t.Helper()
	return s.Enqueue(s.marked(a, word, then...)).GetId()
}

// begin is send, and waits until the command has started.
func (s *site) begin(a *harness.Agent, word string, then ...string) (id string) {
	s.t.Helper()
	id = s.send(a, word, then...)
	s.awaitMark(word)
	return id
}

func (s *site) awaitMark(word string) {
	s.t.Helper()
	testbed.Eventually(s.t, "the witness to see "+word, func() bool { return s.witness.Count(word) > 0 })
}

// works runs a job in the default lane, and so also waits for all that was there.
func (s *site) works(a *harness.Agent, word string) {
	s.t.Helper()
	s.Await(s.send(a, word), succeeded)
	s.wantStarts(word, 1)
}

func (s *site) wantStarts(word string, want int) {
	s.t.Helper()
	if got := s.witness.Count(word); got != want {
		s.t.Errorf("the witness saw %s %d times, want %d", word, got, want)
	}
}

// marks is all that the witness saw, in order.
func (s *site) marks() []string {
	s.t.Helper()
	return strings.Fields(read(s.t, s.witness.Path))
}

func (s *site) job(id string) *apiv1.Job {
	s.t.Helper()
	job, err := s.Client.Jobs.GetJob(s.Context(), &apiv1.GetJobRequest{Id: id})
	check(s.t, err)
	return job
}

func (s *site) awaitOutput(id, text string) {
	s.t.Helper()
	testbed.Eventually(s.t, fmt.Sprintf("the output %q", text), func() bool {
		page, _ := s.Client.Jobs.GetJobOutput(s.Context(), &apiv1.GetJobOutputRequest{Id: id, PageSize: 1000})
		var all []byte
		for _, chunk := range page.GetChunks() {
			all = append(all, chunk.GetData()...)
		}
		return strings.Contains(string(all), text)
	})
}

// events are those of one type about a server.
func (s *site) events(server, kind string) []*apiv1.Event {
	s.t.Helper()
	return s.Events(&apiv1.EventFilter{ServerId: server, Types: []string{kind}})
}

// cli runs yakgate, checks its exit code, and returns all that it printed.
func (s *site) cli(code int, args ...string) string {
	s.t.Helper()
	r := s.CLI(args...)
	if r.Code != code {
		s.t.Fatalf("yakgate %s exited with %d, want %d:\n%s%s", strings.Join(args, " "), r.Code, code, r.Stdout, r.Stderr)
	}
	return r.Stdout + r.Stderr
}

func inState(state apiv1.AgentState) func(*apiv1.Agent) bool {
	return func(a *apiv1.Agent) bool { return a.GetState() == state }
}

func disconnected(a *apiv1.Agent) bool { return !a.GetConnected() }

// awaitLog waits until one line of a log has all the texts.
func awaitLog(t *testing.T, log func() string, texts ...string) {
	t.Helper()
	testbed.Eventually(t, fmt.Sprintf("a line with %q in the log", texts), func() bool {
	lines:
		for line := range strings.Lines(log()) {
			for _, text := range texts {
				if !strings.Contains(line, text) {
					continue lines
				}
			}
			return true
		}
		return false
	})
}

// gate holds commands back until it is opened, or the test's process is gone.
type gate struct{ lock *os.File }

func newGate(t *testing.T) *gate {
	t.Helper()
	lock, err := os.Create(filepath.Join(t.TempDir(), "gate"))
	check(t, err)
	check(t, syscall.Flock(int(lock.Fd()), syscall.LOCK_EX))
	t.Cleanup(func() { _ = lock.Close() })
	return &gate{lock}
}

// wait is the shell command that waits at the gate.
func (g *gate) wait() string { return fmt.Sprintf("flock -s '%s' true", g.lock.Name()) }

func (g *gate) open() { _ = g.lock.Close() }

// snapshot copies a folder, as a disk image would.
func snapshot(t *testing.T, dir string) string {
	t.Helper()
	image := t.TempDir()
	check(t, os.CopyFS(image, os.DirFS(dir)))
	return image
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	return string(text)
}

func write(t *testing.T, name, text string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantText(t *testing.T, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%q is missing from %.2000q", part, got)
		}
	}
}

// logFromNow is an agent's log without what it has so far.
func logFromNow(a *harness.Agent) func() string {
	seen := len(a.Log())
	return func() string { return a.Log()[seen:] }
}

func executable(t *testing.T, path string) string {
	t.Helper()
	check(t, os.Chmod(path, 0o700))
	return path
}
