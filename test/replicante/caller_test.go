//go:build unix

// Package replicante tests the Replicante endpoint end to end: built binaries, real
// datastores, and a caller that is as strict about bodies as Replicante's own.
package replicante

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	ping    = "agent.replicante.io/test.ping"
	restart = "replicante.io/service.restart"
	script  = "external.agent.replicante.io/"
)

// caller speaks to one node.
type caller struct {
	t         *testing.T
	http      *http.Client
	base, key string
}

func callerOf(t *testing.T, g *harness.Gateway, node string) caller {
	t.Helper()
	profile := expect.Must(client.LoadProfile(g.Profile))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(profile.CA))
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}
	t.Cleanup(transport.CloseIdleConnections)
	return caller{t, &http.Client{Transport: transport, Timeout: testbed.Timeout}, "https://" + g.APIAddr + "/replicante/" + node + "/api/unstable/", profile.APIKey}
}

type reply struct {
	status int
	header http.Header
	body   []byte
}

// do takes headers as names and values in turn.
func (c caller) do(method, path, body string, headers ...string) reply {
	c.t.Helper()
	req := expect.Must(http.NewRequestWithContext(c.t.Context(), method, c.base+path, strings.NewReader(body)))
	if c.key != "" {
		req.Header.Set("Authorization", "Bearer "+c.key)
	}
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	response, err := c.http.Do(req)
	expect.OK(err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	expect.OK(err)
	return reply{response.StatusCode, response.Header, text}
}

// decode wants a status, and an object with just these keys if any are named.
func decode[T any](t *testing.T, r reply, status int, keys string) (value T) {
	t.Helper()
	if r.status != status || r.header.Get("Content-Type") != "application/json" {
		t.Fatalf("got %d %s, want %d", r.status, r.body, status)
	}
	if keys != "" {
		hasKeys(t, r.body, keys)
	}
	expect.OK(json.Unmarshal(r.body, &value))
	return value
}

func hasKeys(t *testing.T, object []byte, keys string) {
	t.Helper()
	var fields map[string]json.RawMessage
	if expect.OK(json.Unmarshal(object, &fields)); !slices.Equal(slices.Sorted(maps.Keys(fields)), strings.Fields(keys)) {
		t.Fatalf("%s has other keys than %s", object, keys)
	}
}

func (c caller) get(path string) reply { c.t.Helper(); return c.do(http.MethodGet, path, "") }

func (c caller) post(kind, body string, headers ...string) reply {
	c.t.Helper()
	return c.do(http.MethodPost, "actions/schedule/"+kind, body, headers...)
}

func (c caller) refused(r reply, status int, variant, says string) {
	c.t.Helper()
	e := decode[struct {
		Error, Variant string
		Layers         []string
	}](c.t, r, status, "error layers trace variant")
	if e.Variant != variant || !strings.Contains(e.Error, says) || !slices.Equal(e.Layers, []string{e.Error}) {
		c.t.Errorf("got %s, want %s with %q", r.body, variant, says)
	}
}

func (c caller) schedule(kind, body string, headers ...string) string {
	c.t.Helper()
	return decode[struct{ ID string }](c.t, c.post(kind, body, headers...), http.StatusOK, "id").ID
}

type listed struct{ ID, Kind, State string }

func (c caller) list(which string) []listed {
	c.t.Helper()
	all := decode[[]listed](c.t, c.get("actions/"+which), http.StatusOK, "")
	if all == nil {
		c.t.Fatalf("actions/%s is null, which is no array", which)
	}
	return all
}

type payload struct {
	JobID                  string `json:"job_id"`
	JobState               string `json:"job_state"`
	TraceID                string `json:"trace_id"`
	ExitCode               int    `json:"exit_code"`
	Message, Error, Output string
}

type action struct {
	ID, Kind, Requester, State string
	Args                       json.RawMessage
	Headers                    map[string]string
	Created                    time.Time  `json:"created_ts"`
	Scheduled                  time.Time  `json:"scheduled_ts"`
	Finished                   *time.Time `json:"finished_ts"`
	Payload                    payload    `json:"state_payload"`
	history                    []transition
}

type transition struct {
	ActionID  string `json:"action_id"`
	State     string
	Timestamp time.Time
	Payload   payload `json:"state_payload"`
}

func (c caller) action(id string) (a action) {
	c.t.Helper()
	info := decode[struct {
		Action  json.RawMessage
		History []json.RawMessage
	}](c.t, c.get("actions/info/"+id), http.StatusOK, "action history")
	hasKeys(c.t, info.Action, "args created_ts finished_ts headers id kind requester scheduled_ts state state_payload")
	expect.OK(json.Unmarshal(info.Action, &a))
	a.history = make([]transition, len(info.History))
	for i, item := range info.History {
		hasKeys(c.t, item, "action_id state state_payload timestamp")
		expect.OK(json.Unmarshal(item, &a.history[i]))
	}
	return a
}

// await waits for a state, and fails if the action ends in another.
func (c caller) await(id, state string) (a action) {
	c.t.Helper()
	testbed.Eventually(c.t, "the action to be "+state, func() bool {
		a = c.action(id)
		return a.State == state || a.Finished != nil
	})
	if a.State != state {
		c.t.Fatalf("want %s, got %+v", state, a)
	}
	return a
}

// scripts gives an agent shell scripts, as names and texts in turn.
func scripts(t *testing.T, pairs ...string) harness.Option {
	dir := t.TempDir()
	for pair := range slices.Chunk(pairs, 2) {
		expect.OK(os.WriteFile(filepath.Join(dir, pair[0]), []byte("#!/bin/sh\n"+pair[1]+"\n"), 0o700))
	}
	return harness.AgentConfig("scripts_dir: " + dir)
}

func TestEveryTestThatThePageNamesExists(t *testing.T) {
	page := expect.Must(os.ReadFile("../../docs/adapters/replicante.md"))
	var source []byte
	for _, dir := range []string{".", "../../gateway/internal/adapters/replicante", "../../agent/internal/builtin/datastore", "../../signing/keyring"} {
		files := expect.Must(filepath.Glob(dir + "/*_test.go"))
		for _, file := range files {
			text, err := os.ReadFile(file)
			expect.OK(err)
			source = append(source, text...)
		}
	}
	named := regexp.MustCompile("`((?:Test|Fuzz)\\w+)").FindAllSubmatch(page, -1)
	if len(named) == 0 {
		t.Fatal("the page names none")
	}
	for _, name := range named {
		if !bytes.Contains(source, []byte("func "+string(name[1])+"(")) {
			t.Errorf("there is no %s", name[1])
		}
	}
}
