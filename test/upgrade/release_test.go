// Package upgrade tests this checkout against the real programs of v0.1.0, which scripts/components.sh builds from
// the repository's history. It upgrades a busy installation of that release, and it mixes the two versions.
package upgrade

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// releaseCommit is v0.1.0. scripts/components.sh names the same commit.
const releaseCommit = "e11a03e8e60d2c17a65ef6fb767bc2f20a2221d0"

// version selects the two programs of one version. yakgate is both the gateway and the CLI.
type version struct{ yakgate, agent harness.Option }

// versions returns v0.1.0 and this checkout. It skips the test if v0.1.0 is not built and cannot be.
func versions(t *testing.T) (old, current version) {
	t.Helper()
	if _, err := os.Stat(filepath.Join(testbed.ToolsDir(t), "v0.1.0", "yakgate")); err != nil && lacksRelease(t) {
		t.Skipf("this checkout lacks commit %.7s, so v0.1.0 cannot be built; use a clone with the whole history",
			releaseCommit)
	}
	old.yakgate = harness.Executable(testbed.Program(t, "v0.1.0/yakgate"))
	old.agent = harness.Executable(testbed.Program(t, "v0.1.0/yak-agent"))
	current.yakgate = harness.Executable(harness.Binary(t, "yakgate"))
	current.agent = harness.Executable(harness.Binary(t, "yak-agent"))
	return old, current
}

// lacksRelease reports whether the checkout is a source archive, or a clone without the release's commit.
// Any other failure of Git is no reason to skip.
func lacksRelease(t *testing.T) bool {
	root := testbed.Root(t)
	if _, err := os.Stat(filepath.Join(root, ".git")); errors.Is(err, fs.ErrNotExist) {
		return true
	}
	err := exec.Command("git", "-C", root, "rev-parse", "--quiet", "--verify", releaseCommit+"^{commit}").Run()
	exit, ok := errors.AsType[*exec.ExitError](err)
	return ok && exit.ExitCode() == 1
}

// wantResult checks how a program ended and what it printed. It returns the standard output, trimmed.
func wantResult(t *testing.T, r harness.Result, code int, texts ...string) string {
	t.Helper()
	output := r.Stdout + r.Stderr
	if r.Code != code {
		t.Fatalf("the exit code is %d, and should be %d:\n%.4000s", r.Code, code, output)
	}
	for _, text := range texts {
		if !strings.Contains(output, text) {
			t.Errorf("the output lacks %.200q:\n%.4000s", text, output)
		}
	}
	return strings.TrimSpace(r.Stdout)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// hold keeps shell commands running until it is released, or until the test ends.
type hold string

func newHold(t *testing.T) hold {
	path := filepath.Join(t.TempDir(), "hold")
	check(t, os.WriteFile(path, nil, 0o600))
	return hold(path)
}

// wait returns a shell command that ends when the hold is released.
func (h hold) wait() string { return "while [ -e '" + string(h) + "' ]; do sleep 0.2; done" }

func (h hold) release(t *testing.T) { check(t, os.Remove(string(h))) }
