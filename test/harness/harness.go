// Package harness starts gateways and agents for the end-to-end tests. They are
// the built binaries, each on loopback with a folder of its own, and they stop
// with the test.
package harness

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/yakgate/yakgate/test/testbed"
)

// Option changes how a gateway or an agent is started.
type Option func(*settings)

type settings struct {
	store, binary, config string
	flags, env            []string
	openFiles             int
}

func (s settings) with(options []Option) settings {
	s.flags = slices.Clone(s.flags)
	s.env = slices.Clone(s.env)
	for _, option := range options {
		option(&s)
	}
	return s
}

// Store gives a gateway a Redis URL. The empty one is the embedded store.
func Store(url string) Option { return func(s *settings) { s.store = url } }

// Flags adds to the command line.
func Flags(flags ...string) Option { return func(s *settings) { s.flags = append(s.flags, flags...) } }

// Env adds NAME=VALUE pairs to the environment.
func Env(pairs ...string) Option { return func(s *settings) { s.env = append(s.env, pairs...) } }

// AgentConfig adds YAML to an agent's configuration file. The file already has the key `docker`.
func AgentConfig(yaml string) Option { return func(s *settings) { s.config += yaml + "\n" } }

// Executable runs another build of the program.
func Executable(path string) Option { return func(s *settings) { s.binary = path } }

// OpenFiles limits how many files the program may have open.
func OpenFiles(n int) Option { return func(s *settings) { s.openFiles = n } }

// Stores runs a test in parallel on each kind of store that YAKGATE_TEST_STORES
// names: embedded, redis, redis8, valkey, sentinel, cluster, moving (a Cluster whose
// slots keep moving), near or far (Redis 2 or 25 ms away). The default is the first two.
func Stores(t *testing.T, test func(t *testing.T, store Option)) {
	t.Helper()
	kinds := map[string]func(testing.TB) string{
		"embedded": func(testing.TB) string { return "" },
		"redis":    func(t testing.TB) string { return testbed.Redis(t).URL },
		"redis8":   func(t testing.TB) string { return testbed.Redis8(t).URL },
		"valkey":   func(t testing.TB) string { return testbed.Valkey(t).URL },
		"sentinel": func(t testing.TB) string { return testbed.Sentinel(t).URL },
		"cluster":  func(t testing.TB) string { return testbed.Cluster(t).URL },
		"near":     func(t testing.TB) string { return testbed.Redis(t).AtDistance(2 * time.Millisecond) },
		"far":      func(t testing.TB) string { return testbed.Redis(t).AtDistance(25 * time.Millisecond) },
		"moving": func(t testing.TB) string {
			c := testbed.Cluster(t)
			c.KeepMovingSlots()
			return c.URL
		},
	}
	for kind := range strings.SplitSeq(cmp.Or(os.Getenv("YAKGATE_TEST_STORES"), "embedded,redis"), ",") {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			if kinds[kind] == nil {
				t.Fatalf("YAKGATE_TEST_STORES names an unknown kind of store, %q", kind)
			}
			test(t, Store(kinds[kind](t)))
		})
	}
}

// built holds the result of build, which runs once in each test process.
var built struct {
	once sync.Once
	dir  string
	err  error
}

// build compiles both programs, and returns their folder. The folder is in the checkout, so that the
// next test process finds the programs up to date and links nothing.
func build(module string) (string, error) {
	dir := filepath.Join(module, ".cache", "test-bin")
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	lock, err := os.Create(filepath.Join(dir, "lock"))
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	if err := DependOnSources(module); err != nil {
		return "", err
	}
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", dir+"/", "./cmd/yakgate", "./cmd/yak-agent")
	cmd.Dir = module
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building the programs: %w\n%s", err, out)
	}
	return dir, nil
}

// DependOnSources accesses the sources of the programs. Go's test cache tracks only the files that a test
// accesses, so this makes a change to them run the tests again.
func DependOnSources(module string) error { return filepath.WalkDir(module, statSource) }

func statSource(path string, entry fs.DirEntry, err error) error {
	if err != nil || entry.IsDir() && strings.HasPrefix(entry.Name(), ".") {
		return cmp.Or(err, fs.SkipDir)
	}
	switch filepath.Ext(path) {
	case ".go", ".json", ".lua", ".mod", ".html", ".css", ".js", ".sh", ".service", ".yaml":
		_, err = os.Stat(path)
	}
	return err
}

// Binary is the path of the built yakgate or yak-agent. Under -short the test is
// skipped.
func Binary(t testing.TB, name string) string {
	t.Helper()
	if testing.Short() {
		t.Skip("needs the built binaries")
	}
	module := testbed.Root(t)
	built.once.Do(func() { built.dir, built.err = build(module) })
	if built.err != nil {
		t.Fatal(built.err)
	}
	return filepath.Join(built.dir, name)
}

// command prepares a run of the program, without the developer's environment variables that would configure it.
func (s settings) command(t testing.TB, name string, args ...string) *exec.Cmd {
	cmd := exec.Command(cmp.Or(s.binary, Binary(t, name)), args...)
	if s.openFiles > 0 {
		script := fmt.Sprintf(`ulimit -n %d && exec "$0" "$@"`, s.openFiles)
		cmd = exec.Command("/bin/sh", append([]string{"-c", script}, cmd.Args...)...)
	}
	for _, pair := range os.Environ() {
		name, _, _ := strings.Cut(strings.ToUpper(pair), "=")
		if !strings.HasPrefix(name, "YAK") && !strings.HasPrefix(name, "OTEL_") && !strings.HasSuffix(name, "_PROXY") && name != "TRACEPARENT" {
			cmd.Env = append(cmd.Env, pair)
		}
	}
	cmd.Env = append(cmd.Env, s.env...)
	return cmd
}

// Result is how a program ended.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs yakgate or yak-agent to its end.
func Run(t testing.TB, name string, options ...Option) Result {
	t.Helper()
	s := settings{}.with(options)
	cmd := s.command(t, name, s.flags...)
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := cmd.Start()
	if err == nil {
		defer time.AfterFunc(2*waitTimeout, func() { _ = cmd.Process.Kill() }).Stop()
		err = cmd.Wait()
	}
	if exit := new(exec.ExitError); err != nil && !errors.As(err, &exit) {
		t.Fatal(err)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}
