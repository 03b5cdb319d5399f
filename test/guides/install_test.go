package guides

import (
	"crypto/sha256"
	"debug/elf"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/testbed"
)

const release = "v0.0.1"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	check(t, err)
	return string(text)
}

// checkout copies the working tree, without what builds have left in it.
func checkout(t *testing.T) string {
	t.Helper()
	from, to := testbed.Root(t), t.TempDir()
	check(t, fs.WalkDir(os.DirFS(from), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || path == ".":
			return err
		case entry.IsDir() && (path[0] == '.' || path == "bin" || path == "dist"):
			return fs.SkipDir
		case entry.IsDir():
			return os.Mkdir(filepath.Join(to, path), 0o755)
		}
		info, err := entry.Info()
		if err != nil || !info.Mode().IsRegular() || path == ".git" {
			return err
		}
		return os.WriteFile(filepath.Join(to, path), []byte(read(t, from, path)), info.Mode())
	}))
	return to
}

// published releases the working tree in a local git repository. In the environment
// that it returns, `go install` takes the module from there, and puts it in bin.
func published(t *testing.T) (env []string, bin string) {
	t.Helper()
	git, repository, bin := testbed.Program(t, "git"), checkout(t), t.TempDir()
	user := newUser(t)
	for _, args := range [][]string{{"init", "-q"}, {"add", "."}, {"-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-qm", "Release"}, {"tag", release}} {
		cmd := exec.Command(git, args...)
		cmd.Dir, cmd.Env = repository, user
		output(t, cmd)
	}
	// A module cache of its own keeps the made-up release out of the developer's.
	// That one, which go.sum has checked, supplies the dependencies.
	downloads := filepath.Join(strings.TrimSpace(output(t, exec.Command("go", "env", "GOMODCACHE"))), "cache", "download")
	return []string{
		firstOnPath(bin), "GOBIN=" + bin, "GOMODCACHE=" + t.TempDir(), "GOFLAGS=-trimpath -modcacherw",
		"GOPROXY=file://" + downloads, "GONOPROXY=github.com/yakgate", "GONOSUMDB=*",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repository + ".insteadOf", "GIT_CONFIG_VALUE_0=https://github.com/yakgate/yakgate",
	}, bin
}

func wantRelease(t *testing.T, bin string) {
	t.Helper()
	for _, name := range []string{"yakgate", "yak-agent"} {
		if got := output(t, exec.Command(filepath.Join(bin, name), "--version")); got != name+" "+release+"\n" {
			t.Errorf("%s --version prints %q", name, got)
		}
	}
}

func TestGoInstallGivesProgramsThatRunAJob(t *testing.T) {
	t.Parallel()
	env, bin := published(t)
	follow(t, "docs/setup/install.md", t.TempDir(), env...)
	wantRelease(t, bin)
	follow(t, "docs/integrate/rest.md", t.TempDir(), firstOnPath(bin))
}

func TestDebianPackagesRunAJob(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("the packages are for Linux")
	}
	dpkg, dist, root := testbed.Program(t, "dpkg-deb"), t.TempDir(), t.TempDir()
	build := exec.Command(filepath.Join(checkout(t), "scripts", "package.sh"), "linux/"+runtime.GOARCH)
	build.Env = append(os.Environ(), "VERSION="+release, "DIST="+dist)
	output(t, build)

	sums := read(t, dist, "SHA256SUMS")
	for _, name := range []string{"yakgate", "yak-agent"} {
		deb := fmt.Sprintf("%s_%s_%s.deb", name, release[1:], runtime.GOARCH)
		if !strings.Contains(sums, fmt.Sprintf("%x  %s\n", sha256.Sum256([]byte(read(t, dist, deb))), deb)) || !regexp.MustCompile(name+`-0.*\.rpm`).MatchString(sums) {
			t.Errorf("SHA256SUMS lacks the packages of %s:\n%s", name, sums)
		}
		output(t, exec.Command(dpkg, "--extract", filepath.Join(dist, deb), root))
		if script := output(t, exec.Command(dpkg, "--info", filepath.Join(dist, deb), "postinst")); !strings.Contains(script, " "+name+".service") {
			t.Errorf("an upgrade of %s does not restart it:\n%s", name, script)
		}
		if !strings.Contains(read(t, root, "usr/share/bash-completion/completions", name), "__start_"+name) {
			t.Errorf("%s has no completion", name)
		}
		program, err := elf.Open(filepath.Join(root, "usr/bin", name))
		check(t, err)
		if program.Section(".interp") != nil {
			t.Errorf("%s is not static", name)
		}
		check(t, program.Close())
	}
	wantRelease(t, filepath.Join(root, "usr/bin"))

	// The units' command lines and the packaged settings, with each path moved under root.
	move := strings.NewReplacer("/usr/bin/", root+"/usr/bin/", "/etc/", root+"/etc/", "/var/", root+"/var/").Replace
	settings := map[string]string{"yakgate": move("/etc/yakgate/yakgate.yaml"), "yak-agent": move("/etc/yak-agent/agent.yaml")}
	for _, path := range settings {
		check(t, os.WriteFile(path, []byte(move(read(t, path))), 0o600))
	}
	start := func(name string, more ...string) *testbed.Process {
		check(t, os.WriteFile(settings[name], []byte(read(t, settings[name])+strings.Join(more, "\n")), 0o600))
		_, line, _ := strings.Cut(read(t, root, "usr/lib/systemd/system", name+".service"), "\nExecStart=")
		line, _, _ = strings.Cut(line, "\n")
		args := strings.Fields(move(line))
		cmd := exec.Command(args[0], args[1:]...)
		cmd.Dir, cmd.Env = "/", newUser(t)
		return testbed.StartCmd(t, cmd)
	}
	yakgate := func(args ...string) string {
		cmd := exec.Command(move("/usr/bin/yakgate"), append(args, "--profile", move("/var/lib/yakgate/admin.json"))...)
		cmd.Dir, cmd.Env = "/", newUser(t)
		return output(t, cmd)
	}
	if code := start("yak-agent").Wait(); code != 2 {
		t.Errorf("an agent with no gateway exits with %d", code)
	}
	agents := testbed.FreeAddr(t)
	gateway := start("yakgate", "agent-listen: "+agents, "api-listen: 127.0.0.1:0", "ops-listen: 127.0.0.1:0")
	gateway.Await("the gateway", func() bool { return strings.Contains(gateway.Log(), "listening") })
	check(t, os.WriteFile(move("/etc/yak-agent/token"), []byte(yakgate("token", "create")), 0o600))
	agent := start("yak-agent", "gateway: "+agents, "name: web-1")
	agent.Await("the agent", func() bool { return strings.Contains(agent.Log(), "msg=connected") })
	if job := yakgate("run", "PING", "--to", "web-1", "--json"); !strings.Contains(job, `"state": "JOB_STATE_SUCCEEDED"`) {
		t.Errorf("the job is %s", job)
	}
}
