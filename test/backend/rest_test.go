// Package backend uses a gateway as a backend without gRPC does: over REST, by
// webhooks, and from PHP.
package backend

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"iter"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// send makes a request with the owner's key. The route is such as "GET /v1/jobs",
// and the headers come in pairs.
func send(t *testing.T, g *harness.Gateway, route, body string, headers ...string) *http.Response {
	t.Helper()
	return roundTrip(t, g, newRequest(t, g, route, body, headers...))
}

func profileOf(t *testing.T, g *harness.Gateway) client.Profile {
	t.Helper()
	profile, err := client.LoadProfile(g.Profile)
	check(t, err)
	return profile
}

func newRequest(t *testing.T, g *harness.Gateway, route, body string, headers ...string) *http.Request {
	t.Helper()
	method, path, _ := strings.Cut(route, " ")
	req, err := http.NewRequestWithContext(g.Context(), method, "https://"+g.APIAddr+path, strings.NewReader(body))
	check(t, err)
	req.Header.Set("Authorization", "Bearer "+profileOf(t, g).APIKey)
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	return req
}

func roundTrip(t *testing.T, g *harness.Gateway, req *http.Request) *http.Response {
	t.Helper()
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(profileOf(t, g).CA))
	reply, err := (&http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true, DisableKeepAlives: true}).RoundTrip(req)
	check(t, err)
	return reply
}

func readAll(t *testing.T, reply *http.Response) string {
	t.Helper()
	text, err := io.ReadAll(reply.Body)
	check(t, err)
	return string(text)
}

func call[M proto.Message](t *testing.T, g *harness.Gateway, into M, status int, route, body string, headers ...string) M {
	t.Helper()
	reply := send(t, g, route, body, headers...)
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	check(t, err)
	if err := protojson.Unmarshal(text, into); err != nil || reply.StatusCode != status || reply.Header.Get("Content-Type") != "application/json" {
		t.Fatalf("%s: want JSON with %d, got %s (%v): %.500s", route, status, reply.Status, err, text)
	}
	return into
}

type event struct{ name, id, data string }

// events reads a stream of server-sent events.
func events(t *testing.T, g *harness.Gateway, path string, headers ...string) iter.Seq[event] {
	return func(yield func(event) bool) {
		reply := send(t, g, "GET "+path, "", headers...)
		defer reply.Body.Close()
		if kind := reply.Header.Get("Content-Type"); kind != "text/event-stream" {
			t.Fatalf("%s: %s, %s", path, reply.Status, kind)
		}
		eventsOf(t, reply)(yield)
	}
}

func eventsOf(t *testing.T, reply *http.Response) iter.Seq[event] {
	return func(yield func(event) bool) {
		var e event
		lines := bufio.NewScanner(reply.Body)
		for lines.Scan() {
			switch field, value, _ := strings.Cut(lines.Text(), ": "); {
			case field == "event":
				e.name = value
			case field == "id":
				e.id = value
			case field == "data":
				e.data = value
			case field == "" && e.data != "":
				if !yield(e) {
					return
				}
				e = event{}
			}
		}
		check(t, lines.Err())
	}
}

// gate is a file that a command waits for.
type gate string

func newGate(t *testing.T) gate { return gate(filepath.Join(t.TempDir(), "open")) }

func (g gate) wait() string { return fmt.Sprintf("until [ -e '%s' ]; do sleep 0.05; done", g) }

func (g gate) open(t *testing.T) { check(t, os.WriteFile(string(g), nil, 0o600)) }

func shellJob(command string) string {
	return fmt.Sprintf(`{"server_id": "web-1", "type": "SHELL", "args": {"command": %q}}`, command)
}

func TestErrorsHaveOneShapeAndNameTheMistake(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.Agent("web-1")
	const ping = `{"server_id": "web-1", "type": "PING"}`
	job := call(t, g, new(apiv1.Job), 200, "POST /v1/jobs", "\uFEFF"+ping+"\r\n", "Idempotency-Key", "used")
	for _, c := range []struct {
		route, body string
		headers     []string
		status      int
		code, says  string
	}{
		{"GET /v1/agents", "", []string{"Authorization", ""}, 401, "ERR_UNAUTHORIZED", "Bearer"},
		{"GET /v1/events/watch", "", []string{"Authorization", "Bearer wrong"}, 401, "ERR_UNAUTHORIZED", "key"},
		{"GET /agents", "", nil, 404, "ERR_NOT_FOUND", "/v1"},
		{"PUT /v1/jobs", ping, nil, 404, "ERR_NOT_FOUND", "no route PUT"},
		{"GET /v1/agents/web-2", "", nil, 404, "ERR_NOT_FOUND", "web-2"},
		{"POST /v1/jobs", `{"server_id": "web-1",}`, nil, 400, "ERR_INVALID_ARGS", "at byte 23"},
		{"POST /v1/jobs", `{"sever_id": "web-1"}`, nil, 400, "ERR_INVALID_ARGS", `did you mean "server_id"`},
		{"POST /v1/jobs", `{"type": "PING"}`, nil, 400, "ERR_INVALID_ARGS", "server_id"},
		{"POST /v1/jobs", `{"server_id": "web-1", "type": "PNIG"}`, nil, 400, "ERR_INVALID_ARGS", `did you mean "PING"`},
		{"POST /v1/jobs", `{"server_id": "web-1", "type": "SHELL", "args": {"comand": "true"}}`, nil, 400, "ERR_INVALID_ARGS", `did you mean "command"`},
		{"POST /v1/jobs", strings.Repeat(" ", wirelimit.RequestBytes+1), nil, 429, "ERR_LIMIT_EXCEEDED", "larger than"},
		{"POST /v1/jobs", shellJob("true"), []string{"Idempotency-Key", "used"}, 409, "ERR_CONFLICT", "key"},
		{"POST /v1/jobs", ping, []string{"Idempotency-Key", ""}, 400, "ERR_INVALID_ARGS", "Idempotency-Key"},
		{"POST /v1/jobs", `{"server_id": "web-1", "type": "PING", "idempotency_key": "a"}`, []string{"Idempotency-Key", "b"}, 400, "ERR_INVALID_ARGS", "differs"},
		{"POST /v1/jobs?idempotency_key=a", ping, nil, 400, "ERR_INVALID_ARGS", "JSON body"},
		{"GET /v1/agents?selecter=env%3Dprod", "", nil, 400, "ERR_INVALID_ARGS", `did you mean "selector"`},
		{"GET /v1/agents?selector=env%3D%3D%3D", "", nil, 400, "ERR_INVALID_ARGS", "selector"},
		{"GET /v1/events/watch?filter.type=X", "", nil, 400, "ERR_INVALID_ARGS", `did you mean "filter.types"`},
		{"GET /v1/events/watch?cursor=%zz", "", nil, 400, "ERR_INVALID_ARGS", "percent-encode"},
		{"GET /v1/events/watch", "", []string{"Last-Event-ID", "7"}, 400, "ERR_INVALID_ARGS", "cursor"},
		{"GET /v1/jobs/" + job.GetId() + "/watch", "", []string{"Last-Event-ID", "x"}, 400, "ERR_INVALID_ARGS", "Last-Event-ID"},
		{"GET /v1/jobs/" + job.GetId() + "/wait?timeout=30", "", nil, 400, "ERR_INVALID_ARGS", "timeout"},
		{"POST /v1/batches", `{"selector": "env=nowhere", "type": "PING"}`, nil, 400, "ERR_INVALID_ARGS", "matches no agent"},
	} {
		t.Run(c.says, func(t *testing.T) {
			got := refusal(t, g, c.status, c.route, c.body, c.headers)
			if !strings.HasPrefix(got, c.code) || !strings.Contains(got, c.says) {
				t.Errorf("%s: got %s, want %s", c.route, got, c.code)
			}
		})
	}
	if jobs := call(t, g, new(apiv1.ListJobsResponse), 200, "GET /v1/jobs?pageSize=10", "").GetJobs(); len(jobs) != 1 {
		t.Errorf("the refused requests have made jobs: %v", jobs)
	}
}

// refusal is an error's code and message. A stream that is slow to be refused has
// begun by then, and sends the error as an event.
func refusal(t *testing.T, g *harness.Gateway, status int, route, body string, headers []string) string {
	t.Helper()
	reply := send(t, g, route, body, headers...)
	defer reply.Body.Close()
	raw, err := io.ReadAll(reply.Body)
	check(t, err)
	text := string(raw)
	if reply.Header.Get("Content-Type") == "text/event-stream" {
		_, text, _ = strings.Cut(text, "event: error\ndata: ")
	} else if reply.StatusCode != status {
		t.Errorf("%s: got %s, want %d", route, reply.Status, status)
	}
	e := new(apiv1.ErrorResponse)
	check(t, protojson.Unmarshal([]byte(text), e))
	return e.GetError().GetCode().String() + ": " + e.GetError().GetMessage()
}

func TestAKeyAndAWaitOutlastTheGateway(t *testing.T) {
	t.Parallel()
	g, witness, gate := harness.Start(t), harness.NewWitness(t), newGate(t)
	g.Agent("web-1")
	request := shellJob(witness.Mark("ran") + "; " + gate.wait())
	job := call(t, g, new(apiv1.Job), 200, "POST /v1/jobs", request, "Idempotency-Key", "größe 1")
	g.Await(job.GetId(), apiv1.JobState_JOB_STATE_RUNNING)
	wait := "GET /v1/jobs/" + job.GetId() + "/wait"
	if early := call(t, g, new(apiv1.Job), 200, wait+"?timeout=0.2s", ""); early.GetState() != apiv1.JobState_JOB_STATE_RUNNING {
		t.Errorf("a wait that times out gives %v", early)
	}
	g.Kill()
	g.Start()
	if again := call(t, g, new(apiv1.Job), 200, "POST /v1/jobs", request, "Idempotency-Key", "größe 1"); again.GetId() != job.GetId() || again.GetIdempotencyKey() != "größe 1" {
		t.Errorf("the same key gives %v", again)
	}
	gate.open(t)
	if ended := call(t, g, new(apiv1.Job), 200, wait+"?timeout=80s", ""); ended.GetState() != apiv1.JobState_JOB_STATE_SUCCEEDED || witness.Count("ran") != 1 {
		t.Errorf("after %d starts, the wait gives %v", witness.Count("ran"), ended)
	}
}

func TestStreamsResumeWithNoGapAndNoRepeat(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g, gate := harness.Start(t, store), newGate(t)
		g.Agent("web-1")
		id := call(t, g, new(apiv1.Job), 200, "POST /v1/jobs", shellJob("echo one; "+gate.wait()+"; echo two")).GetId()
		var output, lastOutput, lastEvent string
		var types []string
		followOutput := func(until string) {
			for e := range events(t, g, "/v1/jobs/"+id+"/watch", "Last-Event-ID", lastOutput) {
				if chunk := new(apiv1.OutputChunk); e.name == "output" {
					check(t, protojson.Unmarshal([]byte(e.data), chunk))
					if output, lastOutput = output+string(chunk.GetData()), e.id; output == until {
						return
					}
				}
			}
		}
		followEvents := func(until string) {
			for e := range events(t, g, "/v1/events/watch?filter.job_id="+id, "Last-Event-ID", lastEvent) {
				logged := new(apiv1.Event)
				check(t, protojson.Unmarshal([]byte(e.data), logged))
				if types, lastEvent = append(types, logged.GetType()), e.id; logged.GetType() == until {
					return
				}
			}
		}
		followOutput("one\n")
		followEvents("JOB_DISPATCHED")
		g.Kill()
		g.Start()
		gate.open(t)
		followOutput("the stream's end")
		followEvents("COMMAND_RESULT")
		if output != "one\ntwo\n" {
			t.Errorf("the output came as %q", output)
		}
		var want []string
		for _, logged := range g.Events(&apiv1.EventFilter{JobId: id}) {
			want = append(want, logged.GetType())
		}
		if !slices.Equal(types, want) {
			t.Errorf("the events came as %v, and the log has %v", types, want)
		}
	})
}
