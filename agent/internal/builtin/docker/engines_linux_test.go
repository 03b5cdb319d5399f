package docker

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/moby/moby/client"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/testhost"
)

// sandboxVariable says that the tests run in namespaces of their own. Its value is inTestHost if those are a test host's.
const (
	sandboxVariable = "YAKGATE_TEST_SANDBOX"
	inTestHost      = "test-host"
)

// TestMain runs the tests again in namespaces of their own, so that the engine's
// bridges, firewall rules, mounts and containers end with them.
func TestMain(m *testing.M) {
	if flag.Parse(); testing.Short() || os.Getenv(sandboxVariable) != "" || os.Geteuid() != 0 {
		os.Exit(m.Run())
	}
	const setUp = `set -e; ip link set lo up
		for dir in /run /var/lib /dev/shm; do mount -t tmpfs tmpfs $dir; done
		"$@"; exit`
	cmd := exec.Command("unshare", append([]string{"--net", "--mount-proc", "--pid", "--kill-child", "sh", "-c", setUp, "sh"}, os.Args...)...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), sandboxVariable+"=1"), os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // Pdeathsig follows the thread.
	if err := cmd.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "the container tests failed:", err)
		os.Exit(1)
	}
}

// realEngine is Podman or Docker, and a registry that wants a login. The registry has
// the images v1 and v2, which serve their tag over HTTP, and crash, which ends.
// The image checked has a health check of its own, which passes if READY is set.
// The check of slow takes longer than ContainerProbe, and that of hasty longer than its own timeout.
type realEngine struct {
	t        *testing.T
	config   Config
	api      *client.Client
	registry string
}

const login = `"registry":{"username":"deployer","password":"hunter2"}`

func startPodman(t *testing.T) *realEngine {
	program, busybox := testbed.Program(t, "podman"), testbed.Program(t, "busybox")
	if os.Getenv(sandboxVariable) == "" {
		t.Fatal("the container tests need root; run them as root, or leave them out with -short")
	}
	dir, err := os.MkdirTemp("/run", "podman") // A socket's path must be short.
	must(t, err)
	p := &realEngine{t: t, registry: serveRegistry(t, busybox)}
	p.config = Config{Socket: filepath.Join(dir, "engine.sock"), StopTimeout: time.Second}
	must(t, os.WriteFile(dir+"/containers.conf", []byte(`[containers]
default_ulimits = ["nofile=1024:1024", "nproc=1024:1024"]
log_driver = "k8s-file"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
[network]
network_config_dir = "`+dir+`/networks"
`), 0o600))
	must(t, os.WriteFile(dir+"/registries.conf", []byte("[[registry]]\nlocation = \""+p.registry+"\"\ninsecure = true\n"), 0o600))
	cmd := exec.Command(program, "--root", dir+"/root", "--runroot", dir+"/run", "--tmpdir", dir+"/tmp", "--storage-driver", "vfs",
		"system", "service", "--time", "0", "unix://"+p.config.Socket)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + dir, "CONTAINERS_CONF=" + dir + "/containers.conf", "CONTAINERS_REGISTRIES_CONF=" + dir + "/registries.conf"}
	engine := testbed.StartCmd(t, cmd)
	p.api, err = client.New(client.WithHost("unix://" + p.config.Socket))
	must(t, err)
	engine.Await("podman to answer", func() bool {
		_, err := p.api.Ping(t.Context(), client.PingOptions{NegotiateAPIVersion: true})
		return err == nil
	})
	t.Cleanup(func() {
		// Their cgroups are the one thing that would outlast the namespaces.
		for _, name := range p.containers("") {
			_, err := p.api.ContainerRemove(context.Background(), name, client.ContainerRemoveOptions{Force: true})
			if err != nil {
				t.Error(err)
			}
		}
		p.api.Close()
	})
	return p
}

// startDocker starts Docker's engine on the test host in which this program runs.
func startDocker(t *testing.T) *realEngine {
	if name, _ := os.Hostname(); name != inTestHost {
		t.Fatalf("%s is set, but this is not a test host", sandboxVariable)
	}
	if output, err := exec.Command("systemctl", "start", "docker").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	p := &realEngine{t: t, registry: serveRegistry(t, testbed.Program(t, "busybox"))}
	p.config = Config{Socket: "/run/docker.sock", StopTimeout: time.Second}
	var err error
	p.api, err = client.New(client.WithHost("unix://" + p.config.Socket))
	must(t, err)
	t.Cleanup(func() { p.api.Close() })
	return p
}

// repeatInTestHost boots a host, copies this program into it, and runs the calling test there.
func repeatInTestHost(t *testing.T) {
	host := testhost.Boot(t)
	self, err := os.Executable()
	must(t, err)
	output, err := host.Try(fmt.Sprintf("chmod +x %[1]s; %s=%s %[1]s -test.v -test.timeout 10m -test.run '^%[4]s$'",
		host.CopyIn(self), sandboxVariable, inTestHost, t.Name()))
	if err != nil || !strings.Contains(output, "--- PASS: "+t.Name()+"/") {
		t.Errorf("in the test host: %v", err)
	}
	t.Log(output)
}

func (p *realEngine) containers(prefix string) []string {
	list, err := p.api.ContainerList(context.Background(), client.ContainerListOptions{All: true})
	must(p.t, err)
	var names []string
	for _, c := range list.Items {
		if name := strings.TrimPrefix(c.Names[0], "/"); strings.HasPrefix(name, prefix) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// deploy is the command of a newly started agent.
func (p *realEngine) deploy() command.Command {
	engine, err := New(p.config)
	must(p.t, err)
	return engine.Commands()[0]
}

func (p *realEngine) image(tag string) string { return p.registry + "/app:" + tag }

func serveRegistry(t *testing.T, busybox string) string {
	binary, err := os.ReadFile(busybox)
	must(t, err)
	var archive, packed bytes.Buffer
	files := tar.NewWriter(&archive)
	must(t, files.WriteHeader(&tar.Header{Name: "bin/busybox", Mode: 0o755, Size: int64(len(binary))}))
	_, err = files.Write(binary)
	must(t, err)
	for _, name := range []string{"sh", "httpd", "test", "mkdir", "sleep"} {
		must(t, files.WriteHeader(&tar.Header{Name: "bin/" + name, Typeflag: tar.TypeSymlink, Linkname: "busybox"}))
	}
	must(t, files.Close())
	zip, _ := gzip.NewWriterLevel(&packed, gzip.NoCompression)
	_, err = zip.Write(archive.Bytes())
	must(t, errors.Join(err, zip.Close()))

	digest := func(b []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(b)) }
	const kind = "application/vnd.docker."
	layer, diff := digest(packed.Bytes()), digest(archive.Bytes())
	content := map[string][]byte{layer: packed.Bytes()}
	serve := func(text string) string {
		return fmt.Sprintf(`"Cmd":["sh","-c",%q]`, `trap exit TERM; mkdir -p /www; echo -n `+text+`$GREETING >/www/index.html; httpd -f -p 80 -h /www & wait`)
	}
	sleepingCheck := func(takes, timeout time.Duration) string {
		return fmt.Sprintf(`,"Healthcheck":{"Test":["CMD","sleep","%.0f"],"Timeout":%d,"StartPeriod":%d,"Interval":%d,"Retries":2}`,
			takes.Seconds(), timeout, 2*time.Minute, 20*time.Second)
	}
	for tag, settings := range map[string]string{
		"v1": serve("v1"), "v2": serve("v2"),
		"crash":   `"Cmd":["sh","-c","echo no database; exit 3"]`,
		"checked": serve("checked") + `,"Healthcheck":{"Test":["CMD-SHELL","test -n \"$READY\""]}`,
		"slow":    serve("slow") + sleepingCheck(ContainerProbe+time.Second, time.Minute),
		"hasty":   serve("hasty") + sleepingCheck(5*time.Second, time.Second),
	} {
		config := fmt.Appendf(nil, `{"architecture":%q,"os":"linux","config":{"Env":["PATH=/bin"],%s},"rootfs":{"type":"layers","diff_ids":[%q]}}`, runtime.GOARCH, settings, diff)
		content[digest(config)] = config
		content[tag] = fmt.Appendf(nil, `{"schemaVersion":2,"mediaType":%q,"config":{"mediaType":%q,"size":%d,"digest":%q},"layers":[{"mediaType":%q,"size":%d,"digest":%q}]}`,
			kind+"distribution.manifest.v2+json", kind+"container.image.v1+json", len(config), digest(config), kind+"image.rootfs.diff.tar.gzip", packed.Len(), layer)
		content[digest(content[tag])] = content[tag] // Docker asks for a manifest by its digest.
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		body, found := content[path.Base(r.URL.Path)]
		switch user, password, _ := r.BasicAuth(); {
		case user != "deployer" || password != "hunter2":
			w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
			w.WriteHeader(http.StatusUnauthorized)
			fmt.Fprint(w, `{"errors":[{"code":"UNAUTHORIZED","message":"wrong login"}]}`)
		case !found && r.URL.Path != "/v2/":
			w.WriteHeader(http.StatusNotFound)
			fmt.Fprint(w, `{"errors":[{"code":"MANIFEST_UNKNOWN","message":"manifest unknown"}]}`)
		default:
			w.Header().Set("Content-Type", kind+"distribution.manifest.v2+json")
			w.Header().Set("Content-Length", strconv.Itoa(len(body)))
			_, _ = w.Write(body)
		}
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}
