package soak

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/backoff"
	"github.com/yakgate/yakgate/test/testbed"
)

const (
	// memoryCapMiB is the resident memory at which the gateway is killed. It leaves out the store's mapped file,
	// whose pages the system can drop.
	memoryCapMiB = 300

	// A gateway is back at its level if it has at most this much more than at the start. The margins cover the
	// well-behaved callers' open calls, and the store's recent writes.
	spareGoroutines, spareFiles, spareHeapMiB, spareResidentMiB = 25, 5, 24, 48

	// releaseTime is how long Go's runtime may take to return free memory to the system.
	releaseTime = 6 * time.Minute
)

// usage is what a gateway holds at one moment.
type usage struct {
	goroutines, files, heapMiB, residentMiB int
}

func (u usage) String() string {
	return fmt.Sprintf("%d goroutines, %d open files, %d MiB of live heap, %d MiB resident",
		u.goroutines, u.files, u.heapMiB, u.residentMiB)
}

func (s *site) measure(t *testing.T) usage {
	t.Helper()
	for range 2 { // Pools give up their buffers at the second collection.
		s.Ops("/debug/pprof/heap?gc=1")
	}
	_, metrics := s.Ops("/metrics")
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.Pid()))
	u := usage{
		goroutines: number(metrics, "go_goroutines"), heapMiB: number(metrics, "go_memstats_heap_alloc_bytes") >> 20,
		files: len(files), residentMiB: memoryMiB(s.Process, "RssAnon"),
	}
	if err != nil || u.goroutines == 0 || u.heapMiB == 0 || u.residentMiB == 0 {
		t.Fatalf("cannot measure the gateway (%v): %.200s", err, metrics)
	}
	return u
}

// number returns the number that follows a word at the start of a line, or 0.
func number(text, word string) int {
	for line := range strings.Lines(text) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0] == word {
			n, _ := strconv.ParseFloat(fields[1], 64)
			return int(n)
		}
	}
	return 0
}

// memoryMiB reads a field of a process's status in /proc. It returns 0 if the process has ended.
func memoryMiB(p *testbed.Process, field string) int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	return number(string(status), field+":") >> 10
}

// checkRecovery ends a phase. The gateway must have stayed under its cap and must return to its level, and no
// well-behaved caller may have had an error.
func (s *site) checkRecovery(t *testing.T, before usage) {
	defer func() {
		var slowest []time.Duration
		for _, c := range s.callers {
			slowest = append(slowest, c.report(t).Round(time.Millisecond))
		}
		t.Logf("each well-behaved caller's slowest job took %v", slowest)
	}()
	peak := s.memory.peakMiB.Swap(0)
	if peak > memoryCapMiB {
		t.Fatalf("the gateway reached %d MiB and was killed; its cap is %d MiB", peak, memoryCapMiB)
	}
	now := s.awaitUsage(t, testbed.Timeout, before, func(u usage) bool {
		return u.goroutines <= before.goroutines+spareGoroutines && u.files <= before.files+spareFiles &&
			u.heapMiB <= before.heapMiB+spareHeapMiB
	})
	t.Logf("the peak was %d MiB; afterwards: %v", peak, now)
}

func (s *site) awaitResidentMemory(t *testing.T, before usage) {
	now := s.awaitUsage(t, releaseTime, before, func(u usage) bool {
		return u.residentMiB <= before.residentMiB+spareResidentMiB
	})
	t.Logf("at the end: %v", now)
	for _, c := range s.callers {
		c.report(t)
		finished, _ := c.progress()
		t.Logf("the caller %q finished %d jobs", c.name, finished)
	}
}

func (s *site) awaitUsage(t *testing.T, timeout time.Duration, before usage, isBack func(usage) bool) usage {
	poll := backoff.Policy{First: 50 * time.Millisecond, Max: 2 * time.Second}
	deadline := time.Now().Add(timeout)
	for attempt := 1; ; attempt++ {
		now := s.measure(t)
		if isBack(now) {
			return now
		}
		if time.Now().After(deadline) {
			_, stacks := s.Ops("/debug/pprof/goroutine?debug=1")
			t.Fatalf("the gateway began with %v,\nand still has %v\n%.6000s", before, now, stacks)
		}
		time.Sleep(poll.Delay(attempt))
	}
}

// memoryWatchdog kills a process whose resident memory passes memoryCapMiB, as a container's limit would.
type memoryWatchdog struct{ peakMiB atomic.Int64 }

func watchMemory(t *testing.T, p *testbed.Process) *memoryWatchdog {
	w := new(memoryWatchdog)
	var watching sync.WaitGroup
	t.Cleanup(watching.Wait)
	watching.Go(func() {
		for backoff.Sleep(t.Context(), 10*time.Millisecond) == nil {
			now := int64(memoryMiB(p, "RssAnon"))
			if now > w.peakMiB.Load() {
				w.peakMiB.Store(now)
			}
			if now > memoryCapMiB {
				t.Errorf("the gateway has %d MiB, which is over its cap", now)
				p.Kill()
				return
			}
		}
	})
	return w
}
