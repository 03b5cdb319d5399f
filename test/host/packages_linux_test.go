package host

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/testhost"
)

// version is what the packages of the working tree call themselves. It sorts after every release.
const version = "999.0.0"

var built struct {
	once   sync.Once
	output []byte
	err    error
}

// current returns the path of a package of the working tree. The first call builds both.
func current(t *testing.T, name string) string {
	t.Helper()
	root := testbed.Root(t)
	dist := filepath.Join(root, ".cache", "test-packages")
	built.once.Do(func() {
		build := exec.Command(filepath.Join(root, "scripts", "package.sh"), "linux/"+runtime.GOARCH)
		build.Env = append(os.Environ(), "VERSION=v"+version, "DIST="+dist, "FORMATS=deb")
		built.output, built.err = build.CombinedOutput()
		built.err = errors.Join(built.err, harness.DependOnSources(root))
	})
	if built.err != nil {
		t.Fatalf("building the packages: %v\n%s", built.err, built.output)
	}
	return filepath.Join(dist, fmt.Sprintf("%s_%s_%s.deb", name, version, runtime.GOARCH))
}

// released returns the path of a package of v0.1.0.
func released(t *testing.T, name string) string {
	t.Helper()
	path := filepath.Join(testbed.ToolsDir(t), "v0.1.0", "packages", fmt.Sprintf("%s_0.1.0_%s.deb", name, runtime.GOARCH))
	if _, err := os.Stat(path); err != nil {
		t.Skipf("the packages of v0.1.0 are not built; `make test` builds them if the checkout has that commit: %v", err)
	}
	return path
}

// install installs or upgrades a package, with nobody to answer a question. dpkg asks one if a settings file that the
// user has edited differs between two packages, so the packages' settings files must stay as they were released.
func install(h *testhost.Host, deb string) {
	h.Run("dpkg --install " + h.CopyIn(deb))
}

// followInstallGuide sets up a gateway and an agent named web-1 on one host, from the packages that deb finds.
func followInstallGuide(t *testing.T, deb func(*testing.T, string) string) *testhost.Host {
	t.Helper()
	h := testhost.Boot(t)
	setUp(t, h, deb, "")
	return h
}

// setUp does the install guide's steps. The settings are more lines for the agent's file.
func setUp(t *testing.T, h *testhost.Host, deb func(*testing.T, string) string, settings string) {
	t.Helper()
	install(h, deb(t, "yakgate"))
	install(h, deb(t, "yak-agent"))
	h.Run("systemctl enable --now yakgate")
	h.Await("yakgate token create --profile /var/lib/yakgate/admin.json >/root/token") // v0.1.0 does not say when it is ready
	h.WriteFile("/root/settings", "gateway: localhost:7443\nname: web-1\nallow: [SHELL]\n"+settings+"\n")
	h.Run(`install -m 600 /root/token /etc/yak-agent/token
		cat /root/settings >>/etc/yak-agent/agent.yaml
		systemctl enable --now yak-agent`)
	awaitPing(h)
}

func awaitPing(h *testhost.Host) {
	h.Await(cli("run PING --to web-1 --wait-timeout 5s"))
}

// cli returns a command line that reaches the gateway on the same host.
func cli(words string) string { return "YAKGATE_PROFILE=/var/lib/yakgate/admin.json yakgate " + words }

func mainPID(h *testhost.Host, unit string) string {
	return h.Run("systemctl show --property MainPID --value " + unit)
}

// awaitRestart waits until a unit runs with another process than before.
func awaitRestart(h *testhost.Host, unit, before string) {
	h.Await(fmt.Sprintf(`systemctl is-active %[1]s; [ "$(systemctl show --property MainPID --value %[1]s)" != %[2]s ]`, unit, before))
}
