package runner

import (
	"os/exec"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
)

func TestAProcessGroupIsNotMistakenForAnotherWithItsID(t *testing.T) {
	cmd := exec.Command("sh", "-c", "sleep 600 & read line")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	stdin, _ := cmd.StdinPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	g := identifyGroup(cmd.Process.Pid)
	defer killGroup(g)
	older, rebooted, elsewhere := g, g, g
	older.Born--
	rebooted.Boot = "another"
	elsewhere.Session++
	if !groupAlive(g) || groupAlive(older) || groupAlive(rebooted) {
		t.Fatalf("alive: itself %t, an older one %t, one before a reboot %t", groupAlive(g), groupAlive(older), groupAlive(rebooted))
	}
	stdin.Close()
	_ = cmd.Wait()
	if !groupAlive(g) || groupAlive(elsewhere) {
		t.Fatalf("without its leader, alive: itself %t, one of another session %t", groupAlive(g), groupAlive(elsewhere))
	}
	killGroup(g)
	testbed.Eventually(t, "the group to go", func() bool { return !groupAlive(g) })
}
