package shell

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/test/testbed"
)

type options = commandspec.ProcessArgs

func shell(ctx context.Context, job *commandtest.Job, text string, o options) (command.Result, error) {
	args, err := json.Marshal(commandspec.ShellArgs{Command: text, ProcessArgs: o})
	if err != nil {
		return command.Result{}, err
	}
	return job.Run(ctx, Commands("")[0], string(args))
}

func output(t *testing.T, text string, o options) string {
	t.Helper()
	job := new(commandtest.Job)
	result, err := shell(t.Context(), job, text, o)
	stdout, stderr := job.Output()
	if err != nil || result.ExitCode != 0 {
		t.Fatalf("got %+v, %v, %q", result, err, stderr)
	}
	return stdout
}

func TestOutputAndExitCodeAreReported(t *testing.T) {
	for text, exitCode := range map[string]int{"exit 0": 0, "exit 7": 7, "kill -KILL $$": 137} {
		job := new(commandtest.Job)
		result, err := shell(t.Context(), job, "cat; echo oops >&2; "+text, options{Stdin: "in"})
		if stdout, stderr := job.Output(); err != nil || result.ExitCode != exitCode || stdout != "in" || stderr != "oops\n" {
			t.Errorf("%s: got %+v, %v, %q, %q", text, result, err, stdout, stderr)
		}
	}
}

func TestTheEnvironmentIsCleanAndSecretsAreInNoCommandLine(t *testing.T) {
	t.Setenv("YAK_AGENT_TOKEN", "the agent's own")
	dir := t.TempDir()
	job := &commandtest.Job{OnTrack: func(pgid int) error {
		if line, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pgid)); err != nil || strings.Contains(string(line), "hunter2") {
			t.Errorf("the command line is %q, %v", line, err)
		}
		return nil
	}}
	o := options{Dir: dir, Env: map[string]string{"A": "$(id) 'x'"}, SecretEnv: map[string]string{"B": "hunter2"}, Stdin: "hunter2"}
	if _, err := shell(t.Context(), job, "env", o); err != nil {
		t.Fatal(err)
	}
	env, _ := job.Output()
	for _, want := range []string{"A=$(id) 'x'", "B=hunter2", "PWD=" + dir, "PATH=" + process.Path, "YAKGATE_JOB_ID=" + commandtest.JobID, "TRACEPARENT=" + commandtest.Traceparent} {
		if !slices.Contains(strings.Split(env, "\n"), want) {
			t.Errorf("%s is not in:\n%s", want, env)
		}
	}
	if strings.Contains(env, "YAK_AGENT") {
		t.Errorf("the agent's variables leak:\n%s", env)
	}
}

func TestAVeryLongCommandRunsLikeAShortOne(t *testing.T) {
	long := strings.Repeat(`é"$1\ `, 100_000)
	if got := output(t, "cat; printf %s $# '"+long+"'", options{Stdin: "in"}); got != "in0"+long {
		t.Errorf("got %d bytes, starting %.20q", len(got), got)
	}
}

func TestACommandSavedOnWindowsRuns(t *testing.T) {
	if got := output(t, "\uFEFFif true; then\r\n echo a\r\nfi\r\n", options{}); got != "a\n" {
		t.Errorf("got %q", got)
	}
}

func TestNothingRunsBeforeItsGroupIsOnRecord(t *testing.T) {
	mark, full := filepath.Join(t.TempDir(), "ran"), errors.New("the disk is full")
	var group int
	job := &commandtest.Job{OnTrack: func(pgid int) error {
		group = pgid
		testbed.Eventually(t, "the child to wait or end", func() bool {
			stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pgid))
			return strings.Contains(string(stat), ") S ") || strings.Contains(string(stat), ") Z ")
		})
		if p, _ := process.Find(pgid); p.Group != pgid {
			t.Errorf("the child is %+v", p)
		}
		return full
	}}
	result, err := shell(t.Context(), job, ": >"+mark, options{})
	_, alive := process.Find(group)
	if _, statErr := os.Stat(mark); !errors.Is(err, full) || statErr == nil || alive || result.Changed {
		t.Errorf("got %+v, %v; the mark gave %v; alive: %v", result, err, statErr, alive)
	}
}

// interrupt runs a command that prints a child's ID, and then ends its context.
func interrupt(t *testing.T, text string) (stderr string) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	job, done := new(commandtest.Job), make(chan error, 1)
	go func() {
		_, err := shell(ctx, job, text, options{})
		done <- err
	}()
	var child int
	testbed.Eventually(t, "the child", func() bool {
		stdout, _ := job.Output()
		child, _ = strconv.Atoi(strings.TrimSpace(stdout))
		return child != 0
	})
	cancel()
	if err := <-done; !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	if _, alive := process.Find(child); alive {
		_ = syscall.Kill(child, syscall.SIGKILL)
		t.Error("the child outlived its job")
	}
	_, stderr = job.Output()
	return stderr
}

func TestWhenTimeIsUpTheWholeGroupIsAskedToEnd(t *testing.T) {
	if stderr := interrupt(t, `trap 'echo tidied >&2; exit 143' TERM; sh -c 'echo $$; exec sleep 600' & wait`); stderr != "tidied\n" {
		t.Errorf("got %q", stderr)
	}
}

func TestAChildThatIgnoresTheRequestIsKilled(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits out the grace period")
	}
	t.Parallel()
	interrupt(t, `sh -c 'trap "" TERM; echo $$; exec sleep 600' & wait`)
}

func TestABackgroundChildHoldingThePipesDoesNotHoldTheJob(t *testing.T) {
	t.Parallel()
	got := output(t, "exec 4<&0; sleep 600 <&4 & echo $!", options{Stdin: strings.Repeat("x", 512<<10)})
	child, err := strconv.Atoi(strings.TrimSpace(got))
	if _, alive := process.Find(child); err != nil || !alive {
		t.Fatalf("the child %q is gone", got)
	}
	_ = syscall.Kill(child, syscall.SIGKILL)
}

func TestACommandRunsAsAnotherUserWithThatUsersGroups(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs root")
	}
	groups, err := exec.Command("id", "-G", "daemon").Output()
	account, lookupErr := process.LookupUser("daemon")
	if err := errors.Join(err, lookupErr); err != nil {
		t.Fatal(err)
	}
	want := "daemon\n" + string(groups) + account.Home + " daemon\n"
	for _, user := range []string{"daemon", fmt.Sprint(account.UID)} {
		if got := output(t, `id -un; id -G; echo $HOME $USER >/dev/stdout`, options{User: user}); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAnUnknownUserOrFolderIsNamed(t *testing.T) {
	for field, o := range map[string]options{"user": {User: "no-such-user"}, "dir": {Dir: t.TempDir() + "/absent"}} {
		if _, err := shell(t.Context(), new(commandtest.Job), "true", o); err == nil || fault.From(err).Details["field"] != field {
			t.Errorf("%s: %v", field, err)
		}
	}
}

func TestOnlyATrustedExecutableInTheScriptsFolderRuns(t *testing.T) {
	outside := t.TempDir()
	dir := filepath.Join(outside, "scripts")
	write := func(path string, mode os.FileMode) error {
		return errors.Join(os.WriteFile(path, []byte("#!/bin/sh\nprintf '[%s]' \"$@\"\n"), mode), os.Chmod(path, mode))
	}
	if err := errors.Join(os.MkdirAll(dir+"/folder", 0o755), write(outside+"/other", 0o755), os.Symlink("../other", dir+"/link"),
		write(dir+"/backup.sh", 0o755), write(dir+"/notes", 0o644), write(dir+"/open", 0o777)); err != nil {
		t.Fatal(err)
	}
	script, job := Commands(dir)[1], new(commandtest.Job)
	_, err := job.Run(t.Context(), script, `{"name":"backup.sh","args":["a b","; $(id)","-x",""]}`)
	if stdout, _ := job.Output(); err != nil || stdout != "[a b][; $(id)][-x][]" {
		t.Errorf("got %q, %v", stdout, err)
	}
	for name, says := range map[string]string{
		"../other": "not a path", "link": "link or a folder", "folder": "link or a folder",
		"notes": "chmod +x", "open": "chmod o-w", "bakup.sh": `did you mean "backup.sh"`,
	} {
		if _, err := commandtest.Run(t.Context(), script, `{"name":"`+name+`"}`); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: got %v, want %q", name, err, says)
		}
	}
}
