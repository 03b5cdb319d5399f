package shell

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// posixShells take a script as an argument. Every other interpreter has its own option for that, but all of
// them take a file.
var posixShells = []string{"sh", "ash", "bash", "dash", "ksh", "mksh", "zsh"}

// RunWithEnv runs a script as SHELL does with these environment variables, and no other option.
func RunWithEnv(ctx context.Context, job command.Job, text string, env map[string]string) (command.Result, error) {
	return runText(ctx, job, commandspec.ShellArgs{Command: text, ProcessArgs: commandspec.ProcessArgs{SecretEnv: env}})
}

// runText runs the text of a SHELL job with its interpreter.
func runText(ctx context.Context, job command.Job, args commandspec.ShellArgs) (command.Result, error) {
	p, err := newProgram(job, "the command", args.ProcessArgs)
	if err != nil {
		return command.Result{}, err
	}
	text, interpreter := withUnixLineEnds(args.Command), cmp.Or(args.Interpreter, "/bin/sh")
	if slices.Contains(posixShells, path.Base(interpreter)) {
		p.Argv = shellArgv(interpreter, text)
		return run(ctx, job, p)
	}
	dir, script, err := writeScript(text, args.User)
	if err != nil {
		return command.Result{}, err
	}
	p.Argv = []string{interpreter, script}
	p.TempDir = dir
	return run(ctx, job, p)
}

// withUnixLineEnds undoes what saving a script on Windows does to it. A script with both kinds of line end may mean
// its carriage returns, so it keeps them, unless its #! line has one too.
func withUnixLineEnds(text string) string {
	text = strings.TrimPrefix(text, "\uFEFF")
	first, _, hasLines := strings.Cut(text, "\n")
	onlyCRLF := strings.Count(text, "\r\n") == strings.Count(text, "\n")
	if hasLines && strings.HasSuffix(first, "\r") && (onlyCRLF || strings.HasPrefix(first, "#!")) {
		// A shell's "$(cat script)" removes the last line feed, and leaves its carriage return.
		return strings.TrimSuffix(strings.ReplaceAll(text, "\r\n", "\n"), "\r")
	}
	return text
}

// shellArgv returns the command line that runs a script. Linux limits one argument to 128 KiB, so a longer script is
// passed in pieces, which the shell joins.
func shellArgv(shell, text string) []string {
	const pieceBytes = 100 << 10
	name := path.Base(shell)
	if len(text) <= pieceBytes {
		return []string{shell, "-c", "--", text, name}
	}
	var pieces []string
	var joined strings.Builder
	for ; text != ""; text = text[min(pieceBytes, len(text)):] {
		pieces = append(pieces, text[:min(pieceBytes, len(text))])
		fmt.Fprintf(&joined, "${%d}", len(pieces))
	}
	return append([]string{shell, "-c", `eval "set --; ` + joined.String() + `"`, name}, pieces...)
}

// writeScript puts a script in a file that only the user who will run it can read. The file has a folder to
// itself, which only the agent can write to, because interpreters such as Python look for modules beside a script.
func writeScript(text, user string) (dir, script string, err error) {
	uid := os.Geteuid()
	if user != "" {
		account, err := process.LookupUser(user)
		if err != nil {
			return "", "", err
		}
		if uid == 0 { // otherwise only the agent's own user can be run as
			uid = int(account.UID)
		}
	}
	dir, err = os.MkdirTemp("", "yakgate-script-")
	if err == nil {
		script = path.Join(dir, "script")
		err = errors.Join(os.WriteFile(script, []byte(text), 0o400), os.Chown(script, uid, -1), os.Chmod(dir, 0o711)) //nolint:gosec // the user must reach the file
	}
	if err != nil {
		_ = os.RemoveAll(dir) // the first error matters more
		return "", "", fault.New(fault.ExecutionFailed, "write the script for the interpreter: %w; make room in that folder, or set TMPDIR for the agent", err)
	}
	return dir, script, nil
}
