package main

import (
	"fmt"
	"io"
	"os"
	"os/exec"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/sys/unix"
)

// onTerminal runs a program with a real terminal for its output and errors, and
// makes what the terminal got the script's standard output.
func onTerminal(ts *testscript.TestScript, _ bool, args []string) {
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	ts.Check(err)
	defer screen.Close()
	ts.Check(unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	ts.Check(err)
	terminal, err := os.OpenFile(fmt.Sprintf("/dev/pts/%d", number), os.O_RDWR|unix.O_NOCTTY, 0)
	ts.Check(err)
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = ts.MkAbs("."), terminal, terminal
	cmd.Env = []string{"YAKGATE_PROFILE=" + ts.Getenv("YAKGATE_PROFILE"), "GORACE=" + ts.Getenv("GORACE")}
	ts.Check(cmd.Start())
	ts.Check(terminal.Close())
	_, _ = io.Copy(ts.Stdout(), screen) // it ends with EIO
	ts.Check(cmd.Wait())
}
