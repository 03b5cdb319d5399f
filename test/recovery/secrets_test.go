//go:build linux

package recovery_test

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

// holds reports whether a text has a value in it, as it is, in hex or in base64.
func holds(text, value string) bool {
	forms := []string{value, hex.EncodeToString([]byte(value))}
	for skip := range 3 { // one of these starts on a boundary of the encoding
		part := value[skip:]
		forms = append(forms, base64.StdEncoding.EncodeToString([]byte(part[:len(part)/3*3])))
	}
	return slices.ContainsFunc(forms, func(form string) bool { return strings.Contains(text, form) })
}

// contents joins the files under some folders. Any of them may vanish meanwhile.
func contents(dirs ...string) string {
	var all strings.Builder
	for _, dir := range dirs {
		_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
			text, _ := os.ReadFile(path)
			all.Write(text)
			return nil
		})
	}
	return all.String()
}

// commandLines is what ps shows of some processes and their descendants.
func commandLines(pids ...string) (all string) {
	for _, pid := range pids {
		all += contents("/proc/" + pid + "/cmdline")
		lists, _ := filepath.Glob("/proc/" + pid + "/task/*/children")
		all += commandLines(strings.Fields(contents(lists...))...)
	}
	return all
}

// newCollector takes traces, and returns all that it has been sent.
func newCollector(t *testing.T) (url string, received func() string) {
	t.Helper()
	var mu sync.Mutex
	var all []byte
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mu.Lock()
		defer mu.Unlock()
		all = append(all, body...)
	}))
	t.Cleanup(server.Close)
	return server.URL, func() string {
		mu.Lock()
		defer mu.Unlock()
		return string(all)
	}
}

func TestSecretArgsReachTheCommandAndAreFoundNowhereElse(t *testing.T) {
	t.Parallel()
	t.Run("embedded", func(t *testing.T) {
		t.Parallel()
		searchForSecrets(t, "", "")
	})
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		// The append-only file has every byte that was ever written.
		redis := testbed.Redis(t, "--appendonly", "yes")
		searchForSecrets(t, redis.URL, redis.Dir)
	})
}

func searchForSecrets(t *testing.T, storeURL, storeDir string) {
	t.Helper()
	collector, traces := newCollector(t)
	verbose := harness.Flags("--log-level", "debug")
	s, gate := newSite(t, harness.Store(storeURL), verbose, harness.Env("OTEL_EXPORTER_OTLP_ENDPOINT="+collector)), newGate(t)
	a := s.Agent("web-1", verbose)
	password, input, public, delivered := rand.Text(), rand.Text(), rand.Text(), filepath.Join(t.TempDir(), "delivered")
	script := fmt.Sprintf(`echo %s; { echo $PASSWORD; cat; } | tee %s; %s; %s; echo $PASSWORD >&2; exit 1`, public, delivered, s.witness.Mark("started"), gate.wait())
	args := fmt.Sprintf(`{"command": %q, "secret_env": {"PASSWORD": %q}, "stdin": %q}`, script, password, input)
	canonical, err := commandspec.Canonical([]byte(args))
	check(t, err)

	// A bare hash would let a reader test guesses.
	forbidden := map[string]string{"the password": password, "the input": input}
	for name, text := range map[string]string{"the password": password, "the input": input, "the args": args, "the canonical args": string(canonical)} {
		sum := sha256.Sum256([]byte(text))
		forbidden["a hash of "+name] = string(sum[:])
	}
	// Each place must show something that is not secret, or the search proves nothing.
	search := func(place, text, expected string) {
		t.Helper()
		if !holds(text, expected) {
			t.Errorf("%s should have %s", place, expected)
		}
		for name, secret := range forbidden {
			if holds(text, secret) {
				t.Errorf("%s has %s", place, name)
			}
		}
	}

	job := s.Enqueue(&apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "SHELL", ArgsJson: args, IdempotencyKey: "once"})
	id := job.GetId()
	search("the reply to the enqueue", job.String(), public)
	batch := strings.TrimSpace(s.CLI("run", "SHELL", "--all", "--args", "@"+write(t, "args.json", args), "--detach").Stdout)
	s.awaitMark("started")
	if got := read(t, delivered); got != password+"\n"+input {
		t.Errorf("the command got %q", got)
	}
	search("the process list", commandLines(fmt.Sprint(a.Pid())), public)
	search("the store, while jobs are open", contents(s.Dir, storeDir), public)
	search("the agent's folder, while the job runs", contents(a.Dir), id)

	gate.open()
	s.Await(id, failed)
	search("batch watch", s.cli(1, "batch", "watch", batch, "--json"), public)
	for _, command := range [][]string{
		{"job", "get", id}, {"job", "explain", id}, {"job", "receipt", id}, {"batch", "get", batch},
	} {
		search(strings.Join(command, " "), s.cli(0, append(command, "--json")...), public)
	}
	search("job list", s.cli(0, "job", "list", "--json"), id)
	search("batch list", s.cli(0, "batch", "list", "--json"), batch)
	search("the output", s.cli(0, "job", "logs", id), public)
	search("the events", s.cli(0, "events", "--json"), id)
	search("an export", s.cli(0, "audit", "export", "--out", "-"), id)
	for code, bad := range map[string]string{
		"ERR_CONFLICT":     strings.Replace(args, "exit 1", "exit 2", 1),
		"ERR_INVALID_ARGS": fmt.Sprintf(`{"command": "true", "secret_env": {"PASSWORD": [%q]}, "stdin": "%s\u0000"}`, password, input),
	} {
		key := map[string]string{"ERR_CONFLICT": "once"}[code]
		_, err := s.Client.Enqueue(s.Context(), &apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "SHELL", ArgsJson: bad, IdempotencyKey: key})
		search("a refusal", fmt.Sprint(fault.From(err).Code, err), code)
	}
	_, metrics := s.Ops("/metrics")
	search("the metrics", metrics, "yakgate")
	testbed.Eventually(t, "the job's trace", func() bool { return strings.Contains(traces(), id) })

	a.Stop()
	s.Stop()
	forbidden["the token"] = a.Token
	search("the traces", traces(), id)
	search("the agent's log", a.Log(), id)
	search("the gateway's log", s.Log(), s.AgentAddr)
	search("the agent's folder", contents(a.Dir), id)
	search("the store and the audit folder", contents(s.Dir, storeDir), public)
}
