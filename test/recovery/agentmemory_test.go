//go:build linux

package recovery_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// wantLittleMemory checks the most resident memory that the agent's process has had. The harness builds the agent
// without the race detector.
func wantLittleMemory(t *testing.T, a *harness.Agent, when string) {
	t.Helper()
	const mostMiB = 150
	_, line, _ := strings.Cut(read(t, fmt.Sprintf("/proc/%d/status", a.Pid())), "VmHWM:")
	kib, err := strconv.Atoi(strings.Fields(line)[0])
	check(t, err)
	t.Logf("%s, the agent's peak is %d MiB", when, kib>>10)
	if kib>>10 >= mostMiB {
		t.Errorf("that is not under %d MiB", mostMiB)
	}
}

func folderBytes(dir string) (size int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, _ error) error {
		if info, err := entry.Info(); err == nil {
			size += info.Size()
		}
		return nil
	})
	return size
}

func TestAHundredJobsThatPrint1MiBTakeLittleMemoryAndLoseNothing(t *testing.T) {
	t.Parallel()
	const jobs = 100
	s := newSite(t)
	link := testbed.Proxy(t, s.AgentAddr)
	a := s.Agent("web-1", via(link.Addr))
	printing, ending := newGate(t), newGate(t)
	var ids []string
	for n := range jobs {
		printer := fmt.Sprintf("yes 'job %d' | head -c %d", n, wirelimit.OutputBytes)
		req := s.marked(a, fmt.Sprint("job-", n), printing.wait(), printer, s.witness.Mark("printed"), ending.wait())
		req.Lane = fmt.Sprint(n)
		ids = append(ids, s.Enqueue(req).GetId())
	}
	testbed.Eventually(t, "all jobs to start", func() bool { return len(s.marks()) == jobs })

	// The worst case: all the output is held at once, and then all the jobs end at once, with no gateway.
	link.Cut()
	printing.open()
	testbed.Eventually(t, "all jobs to print", func() bool { return s.witness.Count("printed") == jobs })
	ending.open()
	testbed.Eventually(t, "all jobs to end", func() bool { return strings.Count(a.Log(), "finished a job") == jobs })
	wantLittleMemory(t, a, "without a gateway")
	t.Logf("its state folder has %d KiB", folderBytes(a.Dir)>>10)

	a.Kill()
	link.Heal()
	a.Start()
	for n, id := range ids {
		line := fmt.Sprintf("job %d\n", n)
		want := strings.Repeat(line, wirelimit.OutputBytes/len(line)+1)[:wirelimit.OutputBytes]
		if got := s.Await(id, succeeded).GetResult().GetOutput(); got != want {
			t.Errorf("job %d has %d bytes of output, which are not what it printed", n, len(got))
		}
	}
	wantLittleMemory(t, a, "after a restart and the delivery")
	testbed.Eventually(t, "the state folder to shrink", func() bool { return folderBytes(a.Dir) < 2<<20 })
	t.Logf("its state folder has %d KiB", folderBytes(a.Dir)>>10)
}

func TestJobsWithLargeArgsWaitAtTheGatewayAndTakeLittleMemory(t *testing.T) {
	t.Parallel()
	const jobs = 40
	s := newSite(t)
	a, ending := s.Agent("web-1"), newGate(t)
	var ids []string
	for n := range jobs {
		req := a.Shell("")
		args, err := json.Marshal(map[string]string{"command": ending.wait(), "stdin": strings.Repeat("x", 1_000_000)})
		check(t, err)
		req.ArgsJson = string(args)
		req.Lane = fmt.Sprint(n)
		ids = append(ids, s.Enqueue(req).GetId())
	}
	last := ids[jobs-1]
	testbed.Eventually(t, "the agent to answer for the last job", func() bool {
		// The agent logs a job that it refuses.
		return strings.Contains(a.Log(), last) || s.job(last).GetState() == running
	})
	s.works(a, "a-small-job")
	wantLittleMemory(t, a, "with 40 jobs of 1 MB")
	for _, id := range ids[:jobs-1] {
		_, err := s.Client.Jobs.CancelJob(s.Context(), &apiv1.CancelJobRequest{Id: id})
		check(t, err)
	}
	ending.open()
	s.Await(last, succeeded)
}
