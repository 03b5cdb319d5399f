//go:build linux

package recovery_test

import (
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// awaitSupervisors waits until the agent's supervisors have exited, and so have left their results on disk.
func (s *site) awaitSupervisors(a *harness.Agent) {
	s.t.Helper()
	testbed.Eventually(s.t, "the supervisors to exit", func() bool { return len(a.Supervisors()) == 0 })
}

// wantProof checks the job's receipt, which covers the hash of its output.
func (s *site) wantProof(id string) {
	s.t.Helper()
	receipt := write(s.t, "receipt.json", s.CLI("job", "receipt", id).Stdout)
	s.cli(0, "audit", "verify", receipt)
	var kept []byte
	for page := (&apiv1.GetJobOutputResponse{}); ; {
		page = expect.Must(s.Client.Jobs.GetJobOutput(s.Context(), &apiv1.GetJobOutputRequest{Id: id, PageToken: page.GetNextPageToken()}))
		for _, chunk := range page.GetChunks() {
			kept = append(kept, chunk.GetData()...)
		}
		if page.GetNextPageToken() == "" {
			break
		}
	}
	logged := s.Events(&apiv1.EventFilter{JobId: id, Types: []string{audit.CommandLog}})
	if want := fmt.Sprintf("%x", sha256.Sum256(kept)); len(logged) != 1 || logged[0].GetDetails()[audit.OutputHash] != want {
		s.t.Errorf("the stored output has the hash %s, and the log has %v", want, logged)
	}
}

func TestTheNextAgentAdoptsARunningCommandAndKeepsItsLane(t *testing.T) {
	t.Parallel()
	s, middle, end := newSite(t), newGate(t), newGate(t)
	a := s.Agent("web-1", harness.Flags("--shutdown-grace", "10ms"))
	id := s.begin(a, "long", "echo one", middle.wait(), "echo two >&2", s.witness.Mark("printed"), end.wait(), "echo three",
		s.witness.Mark("ends"), "exit 7")
	next := s.send(a, "next")
	s.awaitOutput(id, "one\n")
	a.Kill()
	middle.open()
	s.awaitMark("printed")
	a.Start()
	s.awaitOutput(id, "two\n")
	a.Stop()
	a.Start()
	awaitLog(t, a.Log, "adopted a command", id)

	end.open()
	if result := s.Await(id, failed).GetResult(); result.GetExitCode() != 7 || result.GetOutput() != "one\ntwo\nthree\n" || result.GetReplayed() {
		t.Errorf("the result is %v", result)
	}
	s.wantProof(id)
	s.Await(next, succeeded)
	if want := []string{"long", "printed", "ends", "next"}; !slices.Equal(s.marks(), want) {
		t.Errorf("the witness saw %v, want %v", s.marks(), want)
	}
	s.awaitSupervisors(a)
	if left := expect.Must(os.ReadDir(filepath.Join(a.Dir, "running"))); len(left) > 0 {
		t.Errorf("the state folder still has %v", left)
	}
}

func TestWhatEndsWithNoAgentWaitsOnDiskAndHoldsNoSecret(t *testing.T) {
	t.Parallel()
	const secret = "correct-horse-battery"
	s, gate, never := newSite(t), newGate(t), newGate(t)
	temp := t.TempDir()
	a := s.Agent("web-1", harness.Env("TMPDIR="+temp))
	interpreter := executable(t, write(t, "interpreter", "#!/bin/sh\nexec /bin/sh \"$1\"\n"))
	start := func(word string, timeoutSec int32, script string) string {
		req := s.marked(a, word)
		req.Lane, req.TimeoutSec = word, timeoutSec
		req.ArgsJson = string(expect.Must(json.Marshal(map[string]any{
			"command": s.witness.Mark(word) + "; " + script, "interpreter": interpreter, "secret_env": map[string]string{"KEY": secret},
		})))
		id := s.Enqueue(req).GetId()
		s.awaitMark(word)
		return id
	}
	masked := start("masked", 300, gate.wait()+`; echo "the key is $KEY"`)
	flood := start("flood", 300, gate.wait()+"; seq 1000000")
	damaged := start("damaged", 300, gate.wait())
	slow := start("slow", 5, never.wait())
	a.Kill()
	gate.open()
	s.awaitSupervisors(a)

	resultOf := func(id string) string { return filepath.Join(a.Dir, "running", id, "result.gz") }
	saved := expect.Must(io.ReadAll(expect.Must(gzip.NewReader(strings.NewReader(read(t, resultOf(masked)))))))
	if !holds(string(saved), "the key is ***") || holds(string(saved)+contents(a.Dir), secret) {
		t.Errorf("the saved result should have the masked output, and no file the secret: %s", saved)
	}
	if left := expect.Must(os.ReadDir(temp)); len(left) > 0 {
		t.Errorf("the scripts were not deleted: %v", left)
	}
	content := []byte(read(t, resultOf(damaged)))
	content[len(content)-8] ^= 1 // Only the checksum shows this.
	check(t, os.WriteFile(resultOf(damaged), content, 0o600))

	a.Start()
	if output := s.Await(masked, succeeded).GetResult().GetOutput(); output != "the key is ***\n" {
		t.Errorf("the output is %q", output)
	}
	result := s.Await(flood, succeeded).GetResult()
	if output := result.GetOutput(); !strings.HasPrefix(output, "1\n2\n") || !strings.HasSuffix(output, "\n1000000\n") || !result.GetTruncated() {
		t.Errorf("the long output lacks its head, its tail or its gap: %.100q", output)
	}
	s.wantProof(flood)
	if e := s.Await(slow, failed).GetError(); e.GetCode() != agentv1.ErrorCode_ERR_TIMEOUT || e.GetDetails()["signal"] != "SIGTERM" {
		t.Errorf("the job that ran past its timeout has the error %v", e)
	}
	wantText(t, s.Await(damaged, unknown).GetError().GetMessage(), "checksum", "resolve the job")
}

func TestACommandThatEndedInTimeIsNotSaidToHaveBeenStopped(t *testing.T) {
	t.Parallel()
	s, gate := newSite(t, harness.Flags("--heartbeat", "10m")), newGate(t)
	a := s.Agent("web-1")
	req := s.marked(a, "quick", gate.wait())
	req.TimeoutSec = 8
	id := s.Enqueue(req).GetId()
	s.awaitMark("quick")
	began := time.Now()
	a.Pause()
	gate.open()
	s.awaitSupervisors(a)
	time.Sleep(time.Until(began.Add(8 * time.Second)))
	a.Resume()
	if summary := s.Await(id, succeeded).GetResult().GetSummary(); summary != "the command exited with code 0" {
		t.Errorf("the summary is %q", summary)
	}
}

func TestACancelAndALiveTailReachAnAdoptedCommand(t *testing.T) {
	t.Parallel()
	s, gate, never := newSite(t), newGate(t), newGate(t)
	a := s.Agent("web-1")
	id := s.begin(a, "long", "seq 120000", gate.wait(), "echo the last line", never.wait())
	s.awaitOutput(id, "\n120000\n")
	a.Kill()
	gate.open()
	a.Start()
	s.awaitOutput(id, "the last line\n")
	a.Kill()
	expect.Must(s.Client.Jobs.CancelJob(s.Context(), &apiv1.CancelJobRequest{Id: id}))
	a.Start()
	if job := s.Await(id, cancelled); job.GetResult().GetTruncated() || job.GetError().GetDetails()["signal"] != "SIGTERM" {
		t.Errorf("the job has the error %v, and lacks %d bytes", job.GetError(), job.GetResult().GetSkippedBytes())
	}
	s.wantProof(id)
}

func TestAsAContainersFirstProcessOrItsChildTheAgentCancelsItsCommands(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("a PID namespace needs root")
	}
	s, never := newSite(t), newGate(t)
	for name, script := range map[string]string{"first": `exec "$@"`, "child": `"$@"; exit`} {
		wrapper := executable(t, write(t, "container", fmt.Sprintf("#!/bin/sh\nexec unshare --pid --fork --kill-child --mount-proc sh -c '%s' sh %s \"$@\"\n",
			script, harness.Binary(t, "yak-agent"))))
		a := s.Agent(name, harness.Executable(wrapper), harness.Flags("--shutdown-grace", "100ms"))
		id := s.send(a, name, `read -r _ _ _ agent _ </proc/$PPID/stat; kill $agent`, never.wait())
		if e := s.Await(id, cancelled).GetError(); e.GetDetails()["reason"] != "shutdown" {
			t.Errorf("as the %s process, the agent ended the job with %v", name, e)
		}
	}
}

func TestADaemonGoesOnPrintingAfterItsJobHasEnded(t *testing.T) {
	t.Parallel()
	s, gate := newSite(t), newGate(t)
	a := s.Agent("web-1")
	s.Await(s.send(a, "starter", fmt.Sprintf("{ %s; seq 100000 && seq 100000 >&2 && %s; } &", gate.wait(), s.witness.Mark("daemon"))), succeeded)
	s.awaitSupervisors(a)
	a.Stop()
	gate.open()
	s.awaitMark("daemon")
}

func TestAJobWhoseSupervisorIsKilledIsUnknownAndKeepsItsLane(t *testing.T) {
	t.Parallel()
	s, gate := newSite(t), newGate(t)
	a := s.Agent("web-1", harness.RuntimeDir(t))
	id := s.begin(a, "orphan", gate.wait(), s.witness.Mark("orphan-ends"))
	next := s.send(a, "next")
	check(t, syscall.Kill(a.Supervisors()[0], syscall.SIGKILL))
	wantText(t, s.Await(id, unknown).GetError().GetMessage(), "supervisor is gone", "resolve the job")
	s.wantLaneHeldByOrphan(a, gate, next)
}

func TestAResultArrivesThoughItsCommandFilledTheDisk(t *testing.T) {
	t.Parallel()
	s, disk, gate := newSite(t), newDisk(t), newGate(t)
	a := s.NewAgent("web-1")
	a.Dir = filepath.Join(disk.dir, "state")
	link := testbed.Proxy(t, s.AgentAddr)
	a.Start(via(link.Addr))
	s.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected)
	id := s.begin(a, "filler", gate.wait(), "head -c 300000 /dev/urandom | base64", "echo done", s.witness.Mark("ends"))
	a.Kill()
	disk.fill()
	gate.open()
	s.awaitMark("ends")
	testbed.Eventually(t, "a try to save the result", func() bool {
		_, err := os.Stat(filepath.Join(a.Dir, "running", id, "result.gz.new"))
		return err == nil
	})
	// This agent takes the result, and can neither write nor deliver it.
	link.Cut()
	a.Start()
	awaitLog(t, a.Log, "finished a job", id)
	a.Kill()
	link.Heal()
	a.Start()
	if output := s.Await(id, succeeded).GetResult().GetOutput(); !strings.HasSuffix(output, "\ndone\n") || len(output) < 400000 {
		t.Errorf("the output has %d bytes", len(output))
	}
	s.awaitSupervisors(a)
}
