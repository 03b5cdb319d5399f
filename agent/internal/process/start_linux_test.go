package process

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestAScriptsMissingInterpreterIsNamed(t *testing.T) {
	script := filepath.Join(t.TempDir(), "script")
	expect.OK(os.WriteFile(script, []byte("#!/bin/nope -e\ntrue\n"), 0o700))
	if _, err := Run(t.Context(), Program{Argv: []string{script}}); err == nil || !strings.Contains(err.Error(), `"/bin/nope" does not exist`) {
		t.Errorf("got %v", err)
	}
}

func TestAFolderThatTheUserCannotEnterIsNamed(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("running as another user needs root")
	}
	dir := t.TempDir()
	expect.OK(os.Chmod(dir, 0o700))
	p := Program{Argv: []string{"true"}, Dir: dir, User: &User{Name: "nobody", UID: 65534, GID: 65534}}
	if _, err := Run(t.Context(), p); err == nil || !strings.Contains(err.Error(), `"nobody" may enter that folder`) {
		t.Errorf("got %v", err)
	}
}
