//go:build linux

package recovery_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// disk is a small file system. It is mounted in the namespace of a process that
// does nothing else, so it needs no root and ends with the test.
type disk struct {
	dir    string
	bytes  int
	holder *testbed.Process
	t      *testing.T
}

func newDisk(t *testing.T) disk { t.Helper(); return newDiskOf(t, 8) }

func newDiskOf(t *testing.T, megabytes int) disk {
	t.Helper()
	mountPoint := t.TempDir()
	const script = `trap '"$1" -o remount,ro "$0" && echo read-only' USR1
		trap '"$1" -o remount,rw "$0" && echo writable' USR2
		"$1" -t tmpfs -o size="$2"m tmpfs "$0" || exit
		echo mounted
		while :; do sleep 1 & wait; done`
	cmd := exec.CommandContext(t.Context(), "/bin/sh", "-c", script, mountPoint, testbed.Program(t, "mount"), fmt.Sprint(megabytes))
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if os.Getuid() != 0 {
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	holder := testbed.StartCmd(t, cmd)
	holder.Await("the disk", func() bool { return strings.Contains(holder.Log(), "mounted\n") })
	return disk{fmt.Sprintf("/proc/%d/root%s", holder.Pid(), mountPoint), megabytes << 20, holder, t}
}

// remount works only while no file is open for writing.
func (d disk) remount(writable bool) {
	d.t.Helper()
	signal, word := syscall.SIGUSR1, "read-only"
	if writable {
		signal, word = syscall.SIGUSR2, "writable"
	}
	d.holder.Signal(signal)
	d.holder.Await("a disk that is "+word, func() bool { return strings.HasSuffix(d.holder.Log(), word+"\n") })
}

// failWrites makes the kernel refuse a process's writes to any file, even an open
// one, as a disk does that turns read-only after an error.
func failWrites(t *testing.T, p *testbed.Process) (mend func()) {
	t.Helper()
	var before unix.Rlimit
	check(t, unix.Prlimit(p.Pid(), unix.RLIMIT_FSIZE, nil, &before))
	check(t, unix.Prlimit(p.Pid(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: before.Max}, nil))
	return func() { check(t, unix.Prlimit(p.Pid(), unix.RLIMIT_FSIZE, &before, nil)) }
}

func (d disk) fill() {
	d.t.Helper()
	if err := os.WriteFile(filepath.Join(d.dir, "ballast"), make([]byte, d.bytes), 0o600); !errors.Is(err, syscall.ENOSPC) {
		d.t.Fatalf("the disk did not fill: %v", err)
	}
}

func (d disk) free() { d.t.Helper(); check(d.t, os.Remove(filepath.Join(d.dir, "ballast"))) }

func siteOn(t *testing.T, d disk) *site {
	t.Helper()
	s := &site{harness.New(t, harness.Flags("--heartbeat", "2s")), harness.NewWitness(t), t}
	s.Dir = filepath.Join(d.dir, "data")
	s.Profile = filepath.Join(s.Dir, "admin.json")
	s.Start()
	return s
}

// A file that was once larger has room inside it, which takes some jobs to use up.
const jobsToFill = 300

func TestAnAgentWithAFullDiskRefusesWorkByNameAndKeepsItsIdentity(t *testing.T) {
	t.Parallel()
	s, disk := newSite(t, harness.Flags("--cert-ttl", "6s")), newDisk(t)
	a := s.NewAgent("web-1")
	a.Dir = filepath.Join(disk.dir, "state")
	a.Start()
	enrolled := s.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected)
	s.works(a, "first")

	disk.fill()
	var job *apiv1.Job
	for n := 0; job.GetState() != queued; n++ {
		if n == jobsToFill {
			t.Fatal("the agent never ran out of room")
		}
		id := s.send(a, fmt.Sprint("job-", n))
		testbed.Eventually(t, "an end or a refusal", func() bool {
			job = s.job(id)
			return client.Settled(job) || job.GetState() == queued && job.GetError() != nil
		})
		// The disk may also run out between the journal's two entries for a process.
		if job.GetState() == succeeded {
			s.wantStarts(job.GetIdempotencyKey(), 1)
		} else {
			s.wantStarts(job.GetIdempotencyKey(), 0)
			wantText(t, job.GetError().GetMessage(), "no space left", "journal")
		}
	}

	awaitLog(t, a.Log, "kept only in memory", "state folder", "no space left")
	a.Kill()
	disk.free()
	a.Start()
	s.Await(job.GetId(), succeeded)
	s.wantStarts(job.GetIdempotencyKey(), 1)
	if now := s.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected); now.GetAgentId() != enrolled.GetAgentId() {
		t.Errorf("the agent was %s, and is %s", enrolled.GetAgentId(), now.GetAgentId())
	}
}

func TestAGatewayWithAFullDiskRefusesWorkByNameAndLosesNothing(t *testing.T) {
	t.Parallel()
	disk, gate := newDisk(t), newGate(t)
	s := siteOn(t, disk)
	a := s.Agent("web-1")
	const outputBytes = 900_000 // more than the reserve of this disk has for results
	long := s.begin(a, "long", gate.wait(), fmt.Sprint("yes | head -c ", outputBytes))
	backend := s.backend(client.WithRetry(0))

	disk.fill()
	stored, refused := map[string]string{}, ""
	for n := 0; refused == ""; n++ {
		if n == jobsToFill {
			t.Fatal("the gateway never ran out of room")
		}
		word := fmt.Sprint("job-", n)
		job, err := backend.Enqueue(s.Context(), s.marked(a, word, ": "+strings.Repeat("x", 2000)))
		if err == nil {
			stored[word] = job.GetId()
			continue
		}
		if refused = word; !fault.Is(err, fault.Unavailable) || !fault.IsRetryable(err) {
			t.Errorf("the refusal should be a retryable ERR_UNAVAILABLE: %v", err)
		}
		wantText(t, err.Error(), "disk", "is full")
	}
	gate.open()
	awaitLog(t, a.Log, "finished a job", long)
	if state := s.job(long).GetState(); state != running {
		t.Errorf("the job is %s, though its output cannot have been stored", state)
	}
	// Heartbeats pass the output that is held up.
	beats := 0
	for _, err := range s.Client.WatchStatus(s.Context(), &apiv1.WatchStatusRequest{Name: a.Name}) {
		check(t, err)
		if beats++; beats == 3 {
			break
		}
	}

	disk.free()
	if got := len(s.Await(long, succeeded).GetResult().GetOutput()); got != outputBytes {
		t.Errorf("the output has %d bytes, want %d", got, outputBytes)
	}
	s.works(a, "last")
	for word, id := range stored {
		s.Await(id, succeeded)
		s.wantStarts(word, 1)
	}
	s.wantStarts(refused, 0)
	export := filepath.Join(t.TempDir(), "export")
	s.cli(0, "audit", "export", "--out", export)
	s.cli(0, "audit", "verify", export)
}

func TestNeitherEndStartsOnAReadOnlyDiskAndBothKeepWhatTheyHad(t *testing.T) {
	t.Parallel()
	disk := newDisk(t)
	s := siteOn(t, disk)
	a := s.NewAgent("web-1")
	a.Dir = filepath.Join(disk.dir, "state")
	a.Start()
	s.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected)
	a.Stop()
	waiting := s.send(a, "waited")
	s.Stop()

	disk.remount(false)
	for program, args := range map[string][]string{
		"yakgate":   {"serve", "--data-dir", s.Dir, "--agent-listen", s.AgentAddr, "--api-listen", s.APIAddr, "--ops-listen", s.OpsAddr},
		"yak-agent": {"run", "--state-dir", a.Dir, "--gateway", s.AgentAddr},
	} {
		r := harness.Run(t, program, harness.Flags(args...))
		if wantText(t, r.Stderr, "read-only", args[2]); r.Code != 1 {
			t.Errorf("%s exited with %d", program, r.Code)
		}
	}
	disk.remount(true)
	s.Start()
	a.Start()
	s.Await(waiting, succeeded)
	s.wantStarts("waited", 1)
}

func TestADiskThatStopsTakingWritesRefusesWorkAndLosesNothing(t *testing.T) {
	t.Parallel()
	s, gate := newSite(t), newGate(t)
	a := s.Agent("web-1")
	underWay := s.begin(a, "under-way", gate.wait(), "echo done")

	mend := failWrites(t, s.Process)
	_, err := s.backend(client.WithRetry(0)).Enqueue(s.Context(), s.marked(a, "refused"))
	if !fault.Is(err, fault.Unavailable) || !fault.IsRetryable(err) {
		t.Fatalf("the refusal should be a retryable ERR_UNAVAILABLE: %v", err)
	}
	wantText(t, err.Error(), "store.db")
	gate.open()
	awaitLog(t, a.Log, "finished a job", underWay)
	mend()
	if output := s.Await(underWay, succeeded).GetResult().GetOutput(); output != "done\n" {
		t.Errorf("the output is %q", output)
	}
	s.wantStarts("refused", 0)

	mend = failWrites(t, a.Process)
	id := s.send(a, "put-off")
	testbed.Eventually(t, "a refusal", func() bool { return strings.Contains(s.job(id).GetError().GetMessage(), "journal") })
	s.wantStarts("put-off", 0)
	mend()
	s.Await(id, succeeded)
	s.wantStarts("put-off", 1)
}

func TestACommandThatPrints500MBTakesLittleMemoryAndBlocksNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	a := s.Agent("web-1")
	id := s.send(a, "flood", "echo head", "yes | head -c 500000000", "echo tail")
	_, err := s.Client.Wait(t.Context(), id) // as long as the job may take, which is longer than the harness's timeout
	check(t, err)
	s.works(a, "next")
	output := s.Await(id, succeeded).GetResult().GetOutput()
	if !strings.HasPrefix(output, "head\n") || !strings.HasSuffix(output, "tail\n") || len(output) > wirelimit.OutputBytes+200 {
		t.Errorf("the output has %d bytes, and should be the head and the tail", len(output))
	}
	wantText(t, strings.ReplaceAll(output, "y\n", ""), "left out")
	for name, pid := range map[string]int{"agent": a.Pid(), "gateway": s.Pid()} {
		_, status, _ := strings.Cut(read(t, fmt.Sprintf("/proc/%d/status", pid)), "VmHWM:")
		var kilobytes int
		if _, err := fmt.Sscan(status, &kilobytes); err != nil || kilobytes > 200<<10 {
			t.Errorf("the %s took %d kB at its peak (%v)", name, kilobytes, err)
		}
	}
}
