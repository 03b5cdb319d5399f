package shell

import (
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/commandspec"
)

func interpret(t *testing.T, interpreter, text string, o options) (exitCode int, stdout, stderr string) {
	t.Helper()
	args, err := json.Marshal(commandspec.ShellArgs{Command: text, Interpreter: interpreter, ProcessArgs: o})
	if err != nil {
		t.Fatal(err)
	}
	job := new(commandtest.Job)
	result, err := job.Run(t.Context(), Commands("")[0], string(args))
	if err != nil {
		t.Fatal(err)
	}
	stdout, stderr = job.Output()
	return result.ExitCode, stdout, stderr
}

func TestTheNamedInterpreterRunsTheCommand(t *testing.T) {
	long := "#" + strings.Repeat("x", 300<<10) + "\n"
	for interpreter, text := range map[string]string{
		"bash": "read -r line; words=($line); echo ${words[1]}; exit 3",
		"perl": "\uFEFFmy @words = split ' ', <STDIN>;\r\nprint \"$words[1]\\n\"; exit 3;\r\n",
	} {
		if _, err := exec.LookPath(interpreter); err != nil {
			t.Skip(err)
		}
		for _, text := range []string{text, long + strings.TrimPrefix(text, "\uFEFF")} {
			if code, stdout, stderr := interpret(t, interpreter, text, options{Stdin: "one two\n"}); code != 3 || stdout != "two\n" {
				t.Errorf("%s, with %d bytes: got %d, %q, %q", interpreter, len(text), code, stdout, stderr)
			}
		}
	}
}

func TestAMissingInterpreterIsNamed(t *testing.T) {
	if code, _, stderr := interpret(t, "no-such-interpreter", "1", options{}); code != 127 || !strings.Contains(stderr, "no-such-interpreter") {
		t.Errorf("got %d, %q", code, stderr)
	}
}

func TestAScriptFileIsOnlyForItsUserAndIsRemoved(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root, to run as another user")
	}
	const text = `printf "%s %o %o", $0, (stat $0)[2] & 0777, (stat($0 =~ s|/script||r))[2] & 0777`
	code, stdout, stderr := interpret(t, "perl", text, options{User: "nobody"})
	script, modes, _ := strings.Cut(stdout, " ")
	if code != 0 || modes != "400 711" {
		t.Fatalf("got %d, %q, %q", code, stdout, stderr)
	}
	if _, err := os.Stat(strings.TrimSuffix(script, "/script")); !os.IsNotExist(err) {
		t.Errorf("the folder of %s is left behind: %v", script, err)
	}
}

func TestACommandWithWindowsLineEndsRuns(t *testing.T) {
	for text, want := range map[string]string{
		"#!/bin/sh\r\nset -e\r\necho ran\r\n":       "ran\n",
		"\uFEFF#!/bin/sh\r\nset -e\r\necho ran\r\n": "ran\n",
		"#!/bin/sh\r\nset -e\r\necho ran\n":         "ran\n", // A line was added on Linux.
		"#!/bin/sh\r\nset -e\r\necho ran\r":         "ran\n", // "$(cat script)" has removed the last line feed.
		"#!/bin/sh\ncat <<E\nkept\r\nE\n":           "kept\r\n",
	} {
		if code, stdout, stderr := interpret(t, "", text, options{}); code != 0 || stdout != want {
			t.Errorf("%q: got %d, %q, %q", text, code, stdout, stderr)
		}
	}
}

func TestAScriptWithWindowsLineEndsIsRefusedByThatName(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/deploy", []byte("#!/bin/sh\r\necho ran\r\n"), 0o755); err != nil {
		t.Fatal(err)
	}
	result, err := new(commandtest.Job).Run(t.Context(), Commands(dir)[1], `{"name": "deploy"}`)
	if err == nil || !strings.Contains(err.Error(), "line ends") || result.Changed {
		t.Errorf("got %+v, %v", result, err)
	}
}
