//go:build unix

package webserver

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/agent/commands/commandtest"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// Args are a job's args.
type Args map[string]any

// settings are what another process needs to build the same agent.
type settings struct {
	Services commands.Services
	Sites    commands.Sites
	SSL      commands.SSL
	StateDir string
}

// Agent is an agent's built-in commands, with no gateway.
type Agent struct {
	// Commands are those that Run can run. A test may replace them.
	Commands []command.Command

	settings settings
	host     command.Host
}

// Agent returns the commands as an agent has them when it has just started.
func (s *Server) Agent(cfg commands.SSL) *Agent {
	return newAgent(settings{Services: s.Services, Sites: s.Sites, SSL: cfg, StateDir: s.StateDir()})
}

// StateDir is the state folder of the server's agent.
func (s *Server) StateDir() string { return filepath.Join(s.Dir, "state") }

func newAgent(s settings) *Agent {
	all, host, err := commands.New(commands.Config{Services: s.Services, Sites: s.Sites, SSL: s.SSL}, s.StateDir)
	expect.OK(err)
	return &Agent{Commands: all, settings: s, host: host}
}

// Host returns the sites and certificates that the agent would report.
func (a *Agent) Host() *agentv1.Host {
	host := a.host.Describe(context.Background())
	return &agentv1.Host{Sites: host.GetSites(), Certificates: host.GetCertificates()}
}

// Recover undoes a change that a crash interrupted, as an agent does when it starts.
func (a *Agent) Recover(ctx context.Context) error {
	return a.host.(command.Recoverer).Recover(ctx)
}

// Run runs a command as the job.
func (a *Agent) Run(ctx context.Context, job *commandtest.Job, commandType string, args Args) (command.Result, error) {
	text, err := json.Marshal(args)
	if err != nil {
		return command.Result{}, err
	}
	for _, c := range a.Commands {
		if c.Spec.Type == commandType {
			return job.Run(ctx, c, string(text))
		}
	}
	return command.Result{}, errors.New("there is no command " + commandType)
}

// Must runs a command that must succeed.
func (a *Agent) Must(t testing.TB, commandType string, args Args) command.Result {
	t.Helper()
	result, err := a.Run(t.Context(), new(commandtest.Job), commandType, args)
	if err != nil {
		t.Fatalf("%s %.200v: %v", commandType, args, err)
	}
	return result
}

// Refused runs a command that must fail with the code, and say the words.
func (a *Agent) Refused(t testing.TB, code fault.Code, words, commandType string, args Args) fault.Error {
	t.Helper()
	result, err := a.Run(t.Context(), new(commandtest.Job), commandType, args)
	if !fault.Is(err, code) || !strings.Contains(err.Error(), words) || result.Changed {
		t.Fatalf("%s %.200v: got %v (changed: %t), want %s with %q", commandType, args, err, result.Changed, code, words)
	}
	return *fault.From(err)
}

const crashVariable = "YAKGATE_TEST_CRASH"

type crash struct {
	Settings   settings
	Step, Type string
	Args       Args
}

// Crash runs a command in a copy of the test binary, which is killed as the step
// begins. TestMain must call RunCrash. Go on with a new Agent.
func (a *Agent) Crash(t testing.TB, step, commandType string, args Args) {
	t.Helper()
	request, err := json.Marshal(crash{Settings: a.settings, Step: step, Type: commandType, Args: args})
	check(t, err)
	self, err := os.Executable()
	check(t, err)
	cmd := exec.CommandContext(t.Context(), self)
	cmd.Env = append(os.Environ(), crashVariable+"="+string(request))
	output, err := cmd.CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != -1 {
		t.Fatalf("%s was not killed at %s: %v\n%s", commandType, step, err, output)
	}
}

// RunCrash does not return in a process that Crash started.
func RunCrash() {
	text := os.Getenv(crashVariable)
	if text == "" {
		return
	}
	var request crash
	err := json.Unmarshal([]byte(text), &request)
	if err == nil {
		_, err = newAgent(request.Settings).Run(context.Background(), &commandtest.Job{OnStep: func(name string) {
			if name == request.Step {
				_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
				select {}
			}
		}}, request.Type, request.Args)
	}
	fmt.Println("the command ended:", err)
	os.Exit(1)
}

// Files is the state of a Server's folder: each file's content, by its path.
type Files map[string]string

// Files reads the configuration, the content, the agent's records and the names of the logs. The only folders that
// it lists are those of sites.
func (s *Server) Files(t testing.TB) Files {
	t.Helper()
	files, root := Files{}, os.DirFS(s.Dir)
	check(t, fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case path == "run":
			return fs.SkipDir
		case entry.IsDir() && (!strings.HasPrefix(path, "sites/") || path == "sites/.acme"):
		case !entry.Type().IsRegular() || strings.HasPrefix(path, "log/"):
			files[path] = ""
		default:
			text, err := fs.ReadFile(root, path)
			files[path] = string(text)
			return err
		}
		return nil
	}))
	return files
}

// Unchanged fails the test unless the folder is as it was.
func (s *Server) Unchanged(t testing.TB, before Files) {
	t.Helper()
	now := s.Files(t)
	both := maps.Clone(before)
	maps.Copy(both, now)
	for path := range both {
		old, was := before[path]
		if text, is := now[path]; was != is || old != text {
			t.Errorf("%s has changed: it was there: %t, it is there: %t", path, was, is)
		}
	}
}

// Serves fails the test unless a URL gives 200 with want in its body.
func (s *Server) Serves(t testing.TB, url, want string) {
	t.Helper()
	if status, body, err := s.Fetch(t.Context(), url, nil); status != 200 || !strings.Contains(body, want) {
		t.Errorf("%s: status %d, body %.300q, error %v; want %q", url, status, body, err, want)
	}
}

// Denies fails the test unless a URL gives an error status.
func (s *Server) Denies(t testing.TB, url string) {
	t.Helper()
	if status, body, err := s.Fetch(t.Context(), url, nil); status < 400 {
		t.Errorf("%s: status %d, body %.300q, error %v; want a refusal", url, status, body, err)
	}
}
