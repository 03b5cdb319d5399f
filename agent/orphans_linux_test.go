package agent_test

import (
	"os/exec"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestAfterACrashTheLaneWaitsForTheOldProcessesUntilTheirTimeout(t *testing.T) {
	t.Parallel()
	r := newRig(t, script{})
	var ahead atomic.Int64
	r.config.Now = func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }
	orphan := exec.Command("sleep", "600")
	orphan.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	check(t, orphan.Start())
	t.Cleanup(func() { _ = orphan.Process.Kill() })

	a, c := r.connect()
	o := order("cut short", "CHANGE", `{"wait":true}`)
	o.TimeoutSec = 120
	c.begin(r.request(o))
	check(t, receive(t, "the command", r.waiting).TrackProcessGroup(orphan.Process.Pid))
	_, c = r.crash(a, c)
	c.ask(r.request(o))
	if e := c.finish(); e.err.GetCode() != fault.OutcomeUnknown {
		t.Fatalf("ended with %v", e.err)
	}
	if ack := c.ask(r.request(order("next", "CHANGE", "{}"))); !ack.GetAccepted() || ack.GetStart() != nil {
		t.Fatalf("the next job did not wait: %v", ack)
	}
	c.quiet()

	ahead.Store(int64(3 * time.Minute))
	expect[*agentv1.StartRequest](c)
	if err := orphan.Wait(); err == nil {
		t.Fatal("the old process was not killed")
	}
}
