package process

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
	g := IdentifyGroup(cmd.Process.Pid)
	defer g.Kill()
	older, rebooted, elsewhere := g, g, g
	older.Born--
	rebooted.Boot = "another"
	elsewhere.Session++
	if !g.Alive() || older.Alive() || rebooted.Alive() {
		t.Fatalf("alive: itself %t, an older one %t, one before a reboot %t", g.Alive(), older.Alive(), rebooted.Alive())
	}
	stdin.Close()
	_ = cmd.Wait()
	if !g.Alive() || elsewhere.Alive() {
		t.Fatalf("without its leader, alive: itself %t, one of another session %t", g.Alive(), elsewhere.Alive())
	}
	g.Kill()
	testbed.Eventually(t, "the group to go", func() bool { return !g.Alive() })
}
