package runner

import (
	"os"
	"time"

	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/notify"
)

// Shutdown stops accepting jobs, and gives running commands the grace period to finish and be acknowledged. Then it
// stops them. A program under a supervisor is left running instead, at once if it has a scope of its own. An
// undelivered result stays in the journal.
func (r *Runner) Shutdown(grace time.Duration) {
	// deliveryWait is how long results wait for a connection or an acknowledgement, even after the grace period.
	// While there is a connection, they also wait for what is left of the grace period.
	const deliveryWait = 2 * time.Second
	deadline := time.Now().Add(grace)
	r.mu.Lock()
	r.stopping = true
	r.progress = notify.New()
	for _, j := range r.jobs {
		switch {
		case j.phase >= running:
		case j.resumed:
			r.forget(j) // the next run resumes it
		default:
			r.drop(j, shuttingDown())
		}
	}
	r.mu.Unlock()
	close(r.stopBegun)

	idle := func() bool { return r.running == 0 }
	if !r.await(grace, idle) {
		canLeave := !endsItsContainer()
		if canLeave {
			close(r.leaving)
		}
		r.mu.Lock()
		for _, j := range r.jobs {
			if j.phase == running && (!j.supervised || !canLeave) {
				cause := fault.New(fault.Cancelled,
					"the command was told to stop when the agent was shut down, after a grace of %s", grace)
				j.stop(cause.With("reason", "shutdown"))
			}
		}
		r.mu.Unlock()
		if !r.await(CommandStop, idle) {
			r.Log.Error("a command does not stop; the next run of the agent will treat it as cut short by a crash")
		}
	}
	delivered := func() bool { return len(r.jobs) == r.running }
	r.await(deliveryWait, delivered)
	r.await(time.Until(deadline), func() bool { return delivered() || !r.out.attached })
	close(r.closing)
	r.watchers.Wait()
}

// await reports whether a condition came true within the limit. It tests the condition under the lock.
func (r *Runner) await(limit time.Duration, holds func() bool) bool {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	for {
		r.mu.Lock()
		ok := holds()
		r.mu.Unlock()
		if ok {
			return true
		}
		select {
		case <-r.progress:
		case <-timer.C:
			return false
		}
	}
}

// endsItsContainer reports whether the agent is a container's first process, or the child of one such as tini. When
// that process exits, the kernel kills all the others.
func endsItsContainer() bool {
	first, found := process.Find(1)
	return os.Getpid() == 1 || os.Getppid() == 1 && found && first.Name != "systemd" && first.Name != "init"
}

func shuttingDown() error {
	return fault.Retry(fault.Unavailable, "the agent is shutting down; the job waits for its return")
}
