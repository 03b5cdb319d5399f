package backend

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// touchSources tells Go's test cache of the files that another program reads.
func touchSources(t *testing.T, roots ...string) {
	t.Helper()
	for _, root := range roots {
		check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			if err == nil {
				_, err = os.Stat(path)
			}
			return err
		}))
	}
}

// runProgram runs a program that must succeed, and returns what it printed.
func runProgram(t *testing.T, env []string, program string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env = env
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
	return string(out)
}
