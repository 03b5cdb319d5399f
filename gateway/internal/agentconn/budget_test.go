package agentconn_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/telemetry"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// spy is a store that counts what is written to it. It also holds the fleet's log and metrics.
type spy struct {
	store.Store
	metrics *telemetry.Metrics

	mu      sync.Mutex
	written written
	log     bytes.Buffer
}

type written struct{ commits, events int }

func newSpy(s store.Store) *spy { return &spy{Store: s, metrics: must(telemetry.NewMetrics())} }

func (s *spy) Commit(ctx context.Context, c store.Commit) error {
	s.mu.Lock()
	s.written.commits++
	s.written.events += len(c.Events)
	s.mu.Unlock()
	return s.Store.Commit(ctx, c)
}

func (s *spy) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

func (s *spy) logger() *slog.Logger { return slog.New(slog.NewTextHandler(s, nil)) }

// take returns what has been written since the last call.
func (s *spy) take() written {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.written
	s.written = written{}
	return w
}

// wantExcess checks that the metric has counted an excess of a kind, and that one line of the log names the agent.
func (a *rawAgent) wantExcess(kind string) {
	a.t.Helper()
	page := httptest.NewRecorder()
	a.spy.metrics.Handler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	if !regexp.MustCompile(`yakgate_agent_over_budget_total\{kind="` + kind + `"\} [1-9]`).Match(page.Body.Bytes()) {
		a.t.Errorf("no excess of the kind %s is counted", kind)
	}
	a.spy.mu.Lock()
	defer a.spy.mu.Unlock()
	if log := a.spy.log.String(); strings.Count(log, "budget of events") != 1 || !strings.Contains(log, a.ServerID) {
		a.t.Errorf("want one line that names the agent, and the log is %q", log)
	}
}

// longNames returns as many names as a report may have. An event that lists them has about 64 KB.
func longNames() (names []string) {
	for i := range fleet.HostEntries {
		names = append(names, fmt.Sprintf("%0*d", wirelimit.NameBytes, i))
	}
	return names
}

// largeEvents is about how many events of 64 KB a whole budget pays for.
const largeEvents = fleet.AgentEvents * fleet.AgentEventBytes / (60 << 10)

func (c *conn) reportHost(hash string, sites ...*agentv1.Site) {
	c.t.Helper()
	c.send(c.seal(agentv1.EventType_AGENT_STATE_CHANGED, &agentv1.AgentStateChanged{
		CapabilityHash: hash, Host: &agentv1.Host{Capabilities: longNames(), Sites: sites},
	}))
}

// flap uses up the part of the budget that is for reports of changes. Its last report has the hash "last".
func (c *conn) flap() {
	c.t.Helper()
	for i := range 2 * largeEvents {
		c.reportHost(strconv.Itoa(i))
	}
	c.reportHost("last")
	c.heartbeat()
	synctest.Wait()
}

func TestARepeatedReportOnTheHostWritesNothing(t *testing.T) {
	onBothTransports(t, time.Hour, func(t *testing.T, r *rig) {
		c := r.enrol().connect()
		for _, domain := range []string{"one.example", "two.example"} { // Only the inventory differs.
			r.spy.take()
			for range 10 {
				c.reportHost("same", &agentv1.Site{Domain: domain})
			}
			c.heartbeat()
			if w := r.spy.take(); w != (written{commits: 1, events: 1}) {
				t.Errorf("one change and nine repeats wrote %+v", w)
			}
		}
	})
}

func TestAFlappingHostIsHeldToItsBudgetAndItsNewestStateIsStored(t *testing.T) {
	onTransport(t, "websocket", time.Hour, func(t *testing.T, r *rig) {
		a, other := r.enrol(), r.enrol()
		c := a.connect()
		r.spy.take()
		c.flap()
		if w := r.spy.take(); w.events > largeEvents || w.commits > largeEvents {
			t.Errorf("it wrote %+v, and its budget pays for %d", w, largeEvents)
		}
		a.wantExcess("host")
		other.connect().reportHost("unaffected")
		if hash := other.described().GetCapabilityHash(); hash != "unaffected" {
			t.Errorf("another agent's hash is %q", hash)
		}

		c = a.connect()
		r.spy.take()
		c.flap()
		if w := r.spy.take(); w.events > 0 {
			t.Errorf("after a reconnect it wrote %+v more", w)
		}
		time.Sleep(time.Minute)
		if w, hash := r.spy.take(), a.described().GetCapabilityHash(); hash != "last" || w.events != 1 {
			t.Errorf("a minute later the hash is %q, after %+v", hash, w)
		}
	})
}

func TestAHeldReportOnTheHostIsStoredBeforeAResultAndAtADisconnect(t *testing.T) {
	onTransport(t, "websocket", time.Hour, func(t *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		id, _ := c.begin()
		c.flap()
		c.send(c.seal(agentv1.EventType_COMMAND_RESULT, &agentv1.CommandResult{JobId: uuid.NewString(), Seq: 1}))
		if a.described().GetCapabilityHash() == "last" {
			t.Fatal("the result of no job got the report stored")
		}
		c.send(c.seal(agentv1.EventType_COMMAND_RESULT, &agentv1.CommandResult{JobId: id, Seq: 1}))
		state, hash := r.job(id).GetState(), a.described().GetCapabilityHash()
		if state != apiv1.JobState_JOB_STATE_SUCCEEDED || hash != "last" {
			t.Errorf("the job is %s, and the hash is %q", state, hash)
		}

		c.reportHost("parting")
		synctest.Wait()
		_ = c.wire.(webSocket).CloseNow()
		if hash := a.described().GetCapabilityHash(); hash != "parting" {
			t.Errorf("after the disconnect the hash is %q", hash)
		}
	})
}

func TestFlappingServicesAreHeldToTheBudget(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	onTransport(t, "websocket", time.Hour, func(t *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		r.spy.take()
		const beats = 2 * largeEvents
		for i := range beats + 1 {
			h := &agentv1.AgentHeartbeat{AgentVersion: strconv.Itoa(i)}
			h.ServiceStates = map[string]agentv1.ServiceState{}
			for _, name := range longNames() {
				h.ServiceStates[name] = agentv1.ServiceState_SERVICE_STATE_STOPPED + agentv1.ServiceState(i%2)
			}
			c.send(c.seal(agentv1.EventType_AGENT_HEARTBEAT, h))
			c.expect(agentv1.EventType_HEARTBEAT_REPLY, new(agentv1.HeartbeatReply))
			synctest.Wait()
		}
		if w := r.spy.take(); w.events > largeEvents {
			t.Errorf("it wrote %+v, and its budget pays for %d", w, largeEvents)
		}
		a.wantExcess("services")
		time.Sleep(time.Minute)
		if version := a.described().GetAgentVersion(); version != strconv.Itoa(beats) {
			t.Errorf("a minute later the version is %s", version)
		}
	})
}

func TestAReconnectLoopIsToldWhenToComeBack(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	onTransport(t, "websocket", time.Hour, func(t *testing.T, r *rig) {
		a := r.enrol()
		a.connect().flap()
		connections := 0
		goodbye := new(agentv1.Goodbye)
		for ; connections <= fleet.AgentEventReserve; connections++ {
			c := a.open()
			c.send(c.hello(1))
			if f := c.next(); f.GetType() == agentv1.EventType_GOODBYE {
				must(0, proto.Unmarshal(f.GetMessage(), goodbye))
				break
			}
		}
		if e := goodbye.GetError(); connections == 0 || e.GetCode() != fault.LimitExceeded || !e.GetRetryable() {
			t.Fatalf("after %d connections came %v", connections, goodbye)
		}
		a.wantExcess("connection")
		err := r.Fleet.ChargeRenewal(fleet.Server{TenantID: a.TenantID, ID: a.ServerID})
		if !fault.Is(err, fault.LimitExceeded) {
			t.Errorf("a renewal got %v", err)
		}
		time.Sleep(goodbye.GetRetryAfter().AsDuration() + time.Millisecond)
		a.connect().heartbeat()
	})
}

func TestReportsThatNoJobNeedsAreSlowedAndAResultStillArrives(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	for name, report := range map[string]func(c *conn, id string, first []byte) *agentv1.Frame{
		"another's job": func(c *conn, _ string, _ []byte) *agentv1.Frame {
			request := &agentv1.StartRequest{JobId: uuid.NewString(), Start: new(agentv1.Start)}
			return c.seal(agentv1.EventType_START_REQUEST, request)
		},
		"resumes": func(c *conn, id string, first []byte) *agentv1.Frame {
			start := &agentv1.Start{Id: []byte(uuid.NewString()[:16]), Replaces: first, Resume: true}
			return c.seal(agentv1.EventType_START_REQUEST, &agentv1.StartRequest{JobId: id, Start: start})
		},
	} {
		t.Run(name, func(t *testing.T) {
			onTransport(t, "websocket", time.Hour, func(t *testing.T, r *rig) {
				a := r.enrol()
				c := a.connect()
				id, first := c.begin()
				c.flap()
				r.spy.take()
				for range 2 * fleet.AgentEventReserve {
					c.send(report(c, id, first))
					synctest.Wait() // so that the reports share no commit
				}
				if w := r.spy.take(); w.commits > fleet.AgentEventReserve || w.events > fleet.AgentEventReserve {
					t.Errorf("it wrote %+v with %d events left", w, fleet.AgentEventReserve)
				}
				a.wantExcess("job_report")
				c.send(c.seal(agentv1.EventType_COMMAND_RESULT, &agentv1.CommandResult{JobId: id, Seq: 1}))
				time.Sleep(5 * time.Minute)
				if state := r.job(id).GetState(); state != apiv1.JobState_JOB_STATE_SUCCEEDED {
					t.Errorf("the job is %s", state)
				}
			})
		})
	}
}

func TestJobsPayForWhatTheyChangeOnTheHost(t *testing.T) {
	onTransport(t, "websocket", time.Hour, func(t *testing.T, r *rig) {
		a := r.enrol()
		c := a.connect()
		c.flap()
		for range 10 {
			a.enqueue("PING", "")
		}
		time.Sleep(2 * time.Second) // This alone would not pay off the last large report.
		if hash := a.described().GetCapabilityHash(); hash != "last" {
			t.Errorf("after ten jobs the hash is %q", hash)
		}
	})
}
