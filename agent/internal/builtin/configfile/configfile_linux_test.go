package configfile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/commandspec"
)

// host has a folder "app", whose check refuses "bad" and whose reload refuses "late".
type host struct {
	t          *testing.T
	dir, state string
}

func newHost(t *testing.T) host {
	t.Parallel()
	return host{t, t.TempDir(), t.TempDir()}
}

func (h host) files() *Files {
	f, err := New(map[string]Folder{"app": {
		Dir: h.dir, Mode: "0664",
		Check:  []string{"/bin/sh", "-c", "! grep -s bad " + h.dir + "/a.conf"},
		Reload: []string{"/bin/sh", "-c", "cd " + h.dir + "; cat a.conf >> loaded; echo >> loaded; ! grep -qs late a.conf"},
	}}, h.state)
	if err != nil {
		h.t.Fatal(err)
	}
	return f
}

func (h host) run(commandType, args string) (command.Result, error) {
	return commandtest.Run(h.t.Context(), commandtest.Find(h.t, h.files().Commands(), commandType), args)
}

func (h host) apply(args string, changed bool, says string) {
	h.t.Helper()
	result, err := h.run(commandspec.ConfigApply, args)
	if result.Changed != changed || (err == nil) != (says == "") || !strings.Contains(fmt.Sprint(err), says) {
		h.t.Fatalf("%s: got %+v, %v", args, result, err)
	}
}

func (h host) has(name, want string, mode os.FileMode) {
	h.t.Helper()
	text, _ := os.ReadFile(filepath.Join(h.dir, name))
	info, err := os.Stat(filepath.Join(h.dir, name))
	if string(text) != want || (err == nil) != (want != "") || mode != 0 && info.Mode().Perm() != mode {
		h.t.Fatalf("%s holds %q, and should hold %q with mode %o; %v, %v", name, text, want, mode, info, err)
	}
}

func (h host) write(name, text string) {
	if err := os.WriteFile(filepath.Join(h.dir, name), []byte(text), 0o600); err != nil {
		h.t.Fatal(err)
	}
}

func TestAFileIsCheckedAndReloadedOrPutBack(t *testing.T) {
	h := newHost(t)
	h.apply(`{"path":"app/a.conf","content":"one"}`, true, "")
	h.apply(`{"path":"app/a.conf","content":"one"}`, false, "")
	h.apply(`{"path":"app/a.conf","content":"bad token=hunter2"}`, false, "exited with code 1: bad token=[REDACTED]")
	h.apply(`{"path":"app/a.conf","content":"late"}`, false, "the reload")
	h.has("a.conf", "one", 0o664)
	h.has("loaded", "one\nlate\none\n", 0)
	h.apply(`{"path":"app/a.conf","remove":true}`, true, "")
	h.has("a.conf", "", 0)
}

func TestRemovingPutsBackWhatWasThereBefore(t *testing.T) {
	h := newHost(t)
	h.write("a.conf", "theirs")
	h.apply(`{"path":"app/a.conf","content":"bad"}`, false, "the check")
	h.apply(`{"path":"app/a.conf","remove":true}`, false, "")
	h.apply(`{"path":"app/a.conf","content":"one"}`, true, "")
	h.apply(`{"path":"app/a.conf","content":"two"}`, true, "")
	h.has("a.conf", "two", 0o600)
	h.apply(`{"path":"app/a.conf","remove":true}`, true, "")
	h.has("a.conf", "theirs", 0o600)
}

func TestNoPathLeavesItsFolder(t *testing.T) {
	h, outside := newHost(t), host{t: t, dir: t.TempDir()}
	outside.write("target", "theirs")
	for name, to := range map[string]string{"out": outside.dir, "link": outside.dir + "/target"} {
		if err := os.Symlink(to, filepath.Join(h.dir, name)); err != nil {
			t.Fatal(err)
		}
	}
	for path, says := range map[string]string{
		"app/../target": "FOLDER/FILE", "/app/x": "FOLDER/FILE", `app/..\\x`: "FOLDER/FILE", "app": "FOLDER/FILE",
		"apt/x": `did you mean "app"`, "app/out/target": "a link leads", "app/link": "move it away", "app/new/x": "create the folder",
	} {
		h.apply(`{"path":"`+path+`","content":"ours"}`, false, says)
	}
	outside.has("target", "theirs", 0)
}

func TestACrashIsUndoneAtTheNextStart(t *testing.T) {
	h := newHost(t)
	h.write("a.conf", "theirs")
	apply := commandtest.Find(t, h.files().Commands(), commandspec.ConfigApply)
	if !commandtest.Crash(t, apply, `{"path":"app/a.conf","content":"bad"}`, func(step string) bool { return step == "check" }) {
		t.Fatal("there was no check")
	}
	h.has("a.conf", "bad", 0)
	if err := h.files().Recover(t.Context()); err != nil {
		t.Fatal(err)
	}
	h.has("a.conf", "theirs", 0o600)
}

func TestOnlyTheAgentsOwnFilesAreShownAndWithoutSecrets(t *testing.T) {
	h := newHost(t)
	h.write("a.conf", "theirs")
	if _, err := h.run(commandspec.ConfigRead, `{"path":"app/a.conf"}`); !strings.Contains(fmt.Sprint(err), "shows no other files") {
		t.Errorf("got %v", err)
	}
	h.apply(`{"path":"app/a.conf","content":"token = hunter2"}`, true, "")
	if result, err := h.run(commandspec.ConfigRead, `{"path":"app/a.conf"}`); err != nil || string(result.Data) != `{"exists":true,"same":false,"text":"token = [REDACTED]"}` {
		t.Errorf("got %s, %v", result.Data, err)
	}
}
