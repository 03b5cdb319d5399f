package cluster

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func serve(t *testing.T, dir, url string) harness.Result {
	t.Helper()
	return harness.Run(t, "yakgate", harness.Env("YAKGATE_STORE="+url), harness.Flags("serve", "--data-dir", dir,
		"--agent-listen", anyPort, "--api-listen", anyPort, "--ops-listen", anyPort))
}

func TestBadStoresAndBackupsAreRefusedBeforeAnythingIsWritten(t *testing.T) {
	t.Parallel()
	used := testbed.Redis(t)
	g := harness.Start(t, harness.Store(used.URL))
	file := backUp(t, g)
	g.Stop()
	whole, err := os.ReadFile(file)
	check(t, err)
	saved := func(content []byte) string {
		path := filepath.Join(t.TempDir(), "bad.backup")
		check(t, os.WriteFile(path, content, 0o600))
		return path
	}
	// refused runs a command that must fail with these words, and leave Redis as it was.
	refused := func(name string, r *testbed.RedisServer, command func(*testing.T) harness.Result, words ...string) {
		t.Run(name, func(t *testing.T) {
			before := r.Info("rdb_changes_since_last_save")
			result := command(t)
			wantExit(t, result, 1, words...)
			if after := r.Info("rdb_changes_since_last_save"); after != before || before == "" {
				t.Errorf("Redis's count of writes went from %q to %q", before, after)
			}
			if strings.Contains(result.Stderr, "hunter2") {
				t.Errorf("the password is shown: %s", result.Stderr)
			}
		})
	}
	// fresh is serve on an empty folder, which must not be left with keys of its own.
	fresh := func(url string) func(*testing.T) harness.Result {
		return func(t *testing.T) harness.Result {
			dir := t.TempDir()
			result := serve(t, dir, url)
			if _, err := os.Stat(filepath.Join(dir, "credentials")); err == nil {
				t.Error("the refused gateway made credentials")
			}
			return result
		}
	}
	restoring := func(file, url string) func(*testing.T) harness.Result {
		return func(t *testing.T) harness.Result { return restore(t, file, withCredentials(t, g), url) }
	}
	other := t.TempDir()
	wantExit(t, harness.Run(t, "yakgate", harness.Flags("init", "--data-dir", other)), 0)
	empty, evicting := testbed.Redis(t), testbed.Redis(t, "--maxmemory-policy", "allkeys-lru")
	empty.DocumentedUser("right")

	refused("an evicting Redis", evicting, fresh(evicting.URL), "allkeys-lru", "noeviction")
	refused("a restore into an evicting Redis", evicting, restoring(file, evicting.URL), "allkeys-lru", "noeviction")
	refused("a wrong password", empty, fresh("redis://yakgate:hunter2@"+empty.Addr), "password", "URL")
	refused("no credentials for a store in use", used, fresh(used.URL), "other credentials", "copy")
	refused("other credentials", used, func(t *testing.T) harness.Result { return serve(t, other, used.URL) }, "other credentials", "copy")
	refused("a backup of other credentials", empty, func(t *testing.T) harness.Result { return restore(t, file, other, empty.URL) }, "credentials/")
	refused("a truncated backup", empty, restoring(saved(whole[:len(whole)-9]), empty.URL), "cut short", "backup")
	refused("a backup of a newer format", empty, restoring(saved(bytes.Replace(whole, []byte(" 1\n"), []byte(" 2\n"), 1)), empty.URL), "format 2", "upgrade")
	refused("a restore into a store that is not empty", used, restoring(file, used.URL), "not empty", "empty Redis")
	used.Do("set", used.Client.Keys(t.Context(), "*format").Val()[0], 99)
	refused("a store of a newer format", used, func(t *testing.T) harness.Result { return serve(t, g.Dir, used.URL) }, `format "99"`, "upgrade")
}
