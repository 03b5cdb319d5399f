package testhost

import (
	_ "embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/yakgate/yakgate/test/testbed"
)

// retryPause keeps a wait from using up the processor, because each try starts several programs.
const retryPause = 200 * time.Millisecond

//go:embed boot.sh
var bootScript []byte

// Host is a booted system. Its disk and its network last across reboots, until its test ends.
type Host struct {
	t testing.TB
	// dir holds the boot script and the host's changes to the base folder.
	dir, base string
	// network is the path of the host's network namespace.
	network string

	// These belong to the present boot. systemd is the process ID of the host's systemd, as seen from outside.
	container *testbed.Process
	systemd   string
}

// Boot starts a fresh host, and waits until it has finished booting. It skips the test under -short. It also
// does so without root, except in CI, where that is a failure.
func Boot(t testing.TB) *Host {
	t.Helper()
	if testing.Short() {
		t.Skip("boots a host")
	}
	if os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("booting a host needs root")
	}
	testbed.Program(t, "systemd-nspawn")
	h := &Host{t: t, dir: t.TempDir(), base: filepath.Join(testbed.ToolsDir(t), "host", "root"), network: newNetwork(t)}
	if _, err := os.Stat(filepath.Join(h.base, "..", "version")); err != nil {
		t.Fatalf("the test hosts' root folder is not built; run `make test` as root, which builds it: %v", err)
	}
	for _, name := range []string{"changes", "work", "root"} {
		h.check(os.Mkdir(filepath.Join(h.dir, name), 0o755)) //nolint:gosec // this becomes the host's /, which all of its users must enter
	}
	h.check(os.WriteFile(filepath.Join(h.dir, "boot.sh"), bootScript, 0o600))
	h.start()
	return h
}

func (h *Host) check(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *Host) start() {
	h.t.Helper()
	cgroup := h.newCgroup()
	container := testbed.Start(h.t, "/bin/sh", filepath.Join(h.dir, "boot.sh"), cgroup, h.network, h.base, h.dir)
	h.container = container
	container.Await("the host's systemd", func() bool {
		pids, _ := os.ReadFile(filepath.Join(cgroup, "payload", "init.scope", "cgroup.procs"))
		h.systemd, _, _ = strings.Cut(string(pids), "\n")
		return h.systemd != ""
	})
	container.Await("the host to boot", func() bool {
		// A host on which some unit has failed is degraded, and that is for the test to judge.
		state, _ := h.Try("systemctl is-system-running")
		return state == "running" || state == "degraded"
	})
	h.t.Cleanup(func() {
		if h.t.Failed() && container.Running() {
			journal, _ := h.Try("journalctl --no-pager --lines 80")
			h.t.Logf("the host's journal:\n%s", journal)
		}
	})
}

// newCgroup makes the cgroup of one boot. It is removed when the test ends, after the boot's processes.
func (h *Host) newCgroup() string {
	h.t.Helper()
	mounts, err := exec.Command("findmnt", "--noheadings", "--first-only", "--types", "cgroup2", "--output", "TARGET").Output()
	if err != nil {
		h.t.Fatalf("a test host needs cgroup v2, and none is mounted: %v", err)
	}
	cgroup, err := os.MkdirTemp(strings.TrimSpace(string(mounts)), "yakgate-test-")
	h.check(err)
	h.t.Cleanup(func() {
		testbed.Eventually(h.t, "the host's processes to end", func() bool { return removeCgroup(cgroup) == nil })
	})
	return cgroup
}

// removeCgroup removes a tree of cgroups, the deepest first. It fails while any of them has a process.
func removeCgroup(top string) error {
	var dirs []string
	err := filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			dirs = append(dirs, path)
		}
		return err
	})
	for _, dir := range slices.Backward(dirs) {
		err = errors.Join(err, os.Remove(dir))
	}
	return err
}

// Reboot shuts the host down in good order, and boots it again.
func (h *Host) Reboot() {
	h.t.Helper()
	_, _ = h.Try("systemctl reboot") // the reboot may end this command before it has exited
	h.container.Wait()
	h.start()
}

// PauseSystemd freezes the host's systemd, and nothing else, until ResumeSystemd.
func (h *Host) PauseSystemd() { h.signalSystemd(syscall.SIGSTOP) }

// ResumeSystemd undoes PauseSystemd.
func (h *Host) ResumeSystemd() { h.signalSystemd(syscall.SIGCONT) }

func (h *Host) signalSystemd(signal syscall.Signal) {
	h.t.Helper()
	pid, err := strconv.Atoi(h.systemd)
	h.check(err)
	h.check(syscall.Kill(pid, signal))
}

// command prepares a shell script that runs as root in the host, and stops at its first failure.
func (h *Host) command(script string) *exec.Cmd {
	cmd := exec.Command("nsenter", "--target", h.systemd, "--all", "--root", "--wd", "/bin/sh", "-ec", script)
	cmd.Env = []string{"PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "HOME=/root", "DEBIAN_FRONTEND=noninteractive"}
	return cmd
}

// Try runs a shell script in the host, and returns all that it printed, without the space around it.
func (h *Host) Try(script string) (string, error) {
	output, err := h.command(script).CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

// Run is Try for a script that must succeed.
func (h *Host) Run(script string) string {
	h.t.Helper()
	output, err := h.Try(script)
	if err != nil {
		h.t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return output
}

// Await runs a script until it succeeds.
func (h *Host) Await(script string) {
	h.t.Helper()
	var output string
	var err error
	defer func() {
		if err != nil {
			h.t.Logf("the last try gave %v:\n%s", err, output)
		}
	}()
	h.container.Await(script, func() bool {
		if err != nil {
			time.Sleep(retryPause)
		}
		output, err = h.Try(script)
		return err == nil
	})
}

// CopyIn copies a file into the host's /root, and returns its path there.
func (h *Host) CopyIn(path string) string {
	h.t.Helper()
	file, err := os.Open(path)
	h.check(err)
	defer file.Close()
	target := "/root/" + filepath.Base(path)
	h.write(target, file)
	return target
}

// WriteFile writes a file in the host, and makes its folder if that is missing.
func (h *Host) WriteFile(path, content string) {
	h.t.Helper()
	h.write(path, strings.NewReader(content))
}

func (h *Host) write(path string, content io.Reader) {
	h.t.Helper()
	cmd := h.command(`mkdir -p "${0%/*}"; cat >"$0"`)
	cmd.Args = append(cmd.Args, path)
	cmd.Stdin = content
	if output, err := cmd.CombinedOutput(); err != nil {
		h.check(fmt.Errorf("writing %s in the host: %w\n%s", path, err, output))
	}
}
