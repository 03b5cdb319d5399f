package query

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const header = `{"columns":[{"name":"n","type":"integer"}]}` + "\n"

// reply is what a made-up server does with a query.
type reply func(ctx context.Context, print func(string) error) (*apiv1.Job, error)

func says(output, summary string) reply {
	return func(_ context.Context, print func(string) error) (*apiv1.Job, error) {
		data := new(structpb.Struct)
		err := errors.Join(data.UnmarshalJSON([]byte(summary)), print(output))
		return &apiv1.Job{State: apiv1.JobState_JOB_STATE_SUCCEEDED, Result: &apiv1.JobResult{Data: data}}, err
	}
}

func counts(n int) reply {
	return says(header+strings.Repeat("[1]\n", n), fmt.Sprintf(`{"rows":%d}`, n))
}

func hangs(ctx context.Context, print func(string) error) (*apiv1.Job, error) {
	_ = print(header + "[1]\n")
	<-ctx.Done()
	return nil, ctx.Err()
}

// site is a made-up fleet, in which every selector matches all.
type site struct {
	*Service
	agents  []*apiv1.Agent
	replies map[string]reply
	asked   atomic.Int32
	prepaid atomic.Int32
	mu      sync.Mutex // guards notes
	notes   []map[string]string
}

func newSite(replies ...reply) *site {
	s := &site{replies: map[string]reply{}}
	for i, r := range replies {
		name := fmt.Sprintf("h%05d", i)
		s.agents, s.replies[name] = append(s.agents, &apiv1.Agent{Name: name, ServerId: name}), r
	}
	s.Service = New(Config{Fleet: s, Jobs: s, Charge: func(p access.Principal) (access.Principal, error) { return p, nil }})
	return s
}

func (s *site) Resolve(context.Context, fleet.Caller, string) (*recordv1.Agent, error) {
	return &recordv1.Agent{Agent: s.agents[0]}, nil
}

func (s *site) Named(context.Context, fleet.Caller, []string) ([]*recordv1.Agent, error) {
	return []*recordv1.Agent{{Agent: s.agents[0]}}, nil
}

func (s *site) EachMatch(_ context.Context, _ fleet.Caller, _ string, fn func(*apiv1.Agent) error) error {
	for _, a := range s.agents {
		if err := fn(a); err != nil {
			return err
		}
	}
	return nil
}

func (s *site) AuditRead(_ context.Context, _ access.Principal, details map[string]string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.notes = append(s.notes, details)
	return nil
}

func (s *site) RunAndWait(ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, output func(*apiv1.OutputChunk) error) (*apiv1.Job, error) {
	s.asked.Add(1)
	if p.Name == "charged" {
		s.prepaid.Add(1)
	}
	return s.replies[req.GetServerId()](ctx, func(text string) error {
		return output(&apiv1.OutputChunk{Stream: agentv1.OutputStream_OUTPUT_STREAM_STDOUT, Data: []byte(text)})
	})
}

var everyone = &apiv1.QueryRequest{All: true, Sql: "SELECT 1"}

func discard(*apiv1.QueryResponse) error { return nil }

// outcomes asks everyone, checks the stream's order and counts, and returns the hosts by name.
func (s *site) outcomes(t *testing.T) []*apiv1.QueryHost {
	t.Helper()
	var hosts []*apiv1.QueryHost
	targets, columns, rows := 0, 0, map[string]uint64{}
	err := s.Query(t.Context(), access.Principal{}, everyone, func(part *apiv1.QueryResponse) error {
		if targets += int(part.GetTargets()); part.GetColumns() != nil {
			columns++
		}
		for _, row := range part.GetRows().GetRows() {
			rows[row.GetValues()[0].GetText()]++
		}
		if h := part.GetHost(); h != nil {
			hosts = append(hosts, h)
		}
		if h := part.GetHost(); targets == 0 || columns > 1 || len(rows) > 0 && columns == 0 || h.GetRows() != rows[h.GetName()] || proto.Size(part) > 1<<20 {
			return fmt.Errorf("out of place, or too large: %.200v", part)
		}
		return nil
	})
	if err != nil || len(hosts) != targets {
		t.Fatalf("%d of %d servers are accounted for: %v", len(hosts), targets, err)
	}
	slices.SortFunc(hosts, func(a, b *apiv1.QueryHost) int { return strings.Compare(a.GetName(), b.GetName()) })
	return hosts
}

func TestEveryServerIsAccountedFor(t *testing.T) {
	ends := func(job *apiv1.Job, err error) reply {
		return func(context.Context, func(string) error) (*apiv1.Job, error) { return job, err }
	}
	late := func(ctx context.Context, print func(string) error) (*apiv1.Job, error) {
		time.Sleep(time.Second)
		return says(`{"columns":[{"name":"other"}]}`+"\n[1]\n", `{"rows":1}`)(ctx, print)
	}
	cases := []struct {
		reply reply
		rows  uint64
		words string
	}{
		{counts(2), 2, ""},
		{counts(0), 0, ""},
		{says(header+"[1]\n", `{"rows":1,"truncated":"rows"}`), 1, "limit of 50000 rows"},
		{says(header+"[1]\n", `{"rows":2}`), 1, "ends early"},
		{says(header+"[1]\n[1,2]\n[1]\n", `{"rows":3}`), 1, "2 values for 1 columns"},
		{says("nonsense\n", `{}`), 0, "cannot be read"},
		{late, 0, "its columns are not those"},
		{ends(nil, fault.New(fault.Unavailable, "it is not connected")), 0, "not connected"},
		{ends(&apiv1.Job{State: apiv1.JobState_JOB_STATE_FAILED, Error: &agentv1.Error{Message: "no such table"}}, nil), 0, "no such table"},
		{ends(&apiv1.Job{State: apiv1.JobState_JOB_STATE_CANCELLED}, nil), 0, "its job is cancelled"},
	}
	synctest.Test(t, func(t *testing.T) {
		var replies []reply
		for _, c := range cases {
			replies = append(replies, c.reply)
		}
		s := newSite(replies...)
		for i, h := range s.outcomes(t) {
			if why := h.GetError().GetMessage() + h.GetCutOff(); h.GetRows() != cases[i].rows || !strings.Contains(why, cases[i].words) || (why == "") != (cases[i].words == "") {
				t.Errorf("got %v, want %d rows and %q", h, cases[i].rows, cases[i].words)
			}
		}
		if len(s.notes) != 1 || s.notes[0]["sql"] != "SELECT 1" || s.notes[0]["targets"] != "10" {
			t.Errorf("the audit log has %v", s.notes)
		}
	})
}

func TestRowsGoOutBeforeAnyServerHasEndedAndAGoneCallerFreesAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, gone := newSite(hangs, hangs, hangs), errors.New("gone")
		err := s.Query(t.Context(), access.Principal{}, everyone, func(part *apiv1.QueryResponse) error {
			if synctest.Wait(); part.GetRows() != nil {
				return gone
			}
			return nil
		})
		var h quota.Holder
		queries, bytes, jobs := s.usage.queries.Held(h), s.usage.unsent.Held(h), s.usage.jobs.Held(h)
		if !errors.Is(err, gone) || queries != 0 || bytes != 0 || jobs != 0 {
			t.Errorf("it ended with %v, and holds %d queries, %d bytes and %d jobs", err, queries, bytes, jobs)
		}
	})
}

func TestAQueryAKeyAndATenantAskOnlySoManyAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(slices.Repeat([]reply{hangs}, 2*FanOutWindow)...)
		start := func(tenant, key string, queries int, want int) {
			for range queries {
				go s.Query(t.Context(), access.Principal{TenantID: tenant, KeyID: key}, everyone, discard) //nolint:errcheck // it ends with the test
			}
			if synctest.Wait(); int(s.asked.Load()) != want {
				t.Errorf("%d are asked, want %d", s.asked.Load(), want)
			}
		}
		share := quota.Share(TenantQueryJobs)
		second := quota.Share(TenantQueryJobs - share)
		start("a", "", 1, FanOutWindow)
		start("a", "", TenantQueryJobs/FanOutWindow+1, share)
		start("a", "second", 1, share+second)
		start("b", "", 1, share+second+FanOutWindow)
		for s.usage.queries.Take(quota.Holder{Tenant: "a"}, 1) == nil {
			continue
		}
		if err := s.Query(t.Context(), access.Principal{TenantID: "a"}, everyone, discard); !fault.Is(err, fault.LimitExceeded) {
			t.Errorf("one query too many got %v", err)
		}
	})
}

func TestASlowCallerKeepsNoServerWaitingAndHoldsBoundedMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSite(slices.Repeat([]reply{counts(1)}, 3)...)
		var key quota.Holder
		err := s.Query(t.Context(), access.Principal{}, everyone, func(*apiv1.QueryResponse) error {
			if synctest.Wait(); s.usage.jobs.Held(key) > 0 {
				return errors.New("a server waits for the caller")
			}
			return nil
		})
		if err := errors.Join(err, s.usage.unsent.Take(key, quota.Share(TenantUnsentBytes))); err != nil {
			t.Fatal(err)
		}
		if h := s.outcomes(t)[0]; h.GetError().GetCode() != fault.LimitExceeded {
			t.Errorf("with no room left, got %v", h)
		}
	})
}

func TestAResultEndsAtItsLimitsAndNoMoreServersAreAsked(t *testing.T) {
	for words, lower := range map[string]func(*Service){
		"limit of 25 rows":   func(s *Service) { s.maxRows = 25 },
		"limit of 350 bytes": func(s *Service) { s.maxBytes = 25 * 14 },
	} {
		s := newSite(slices.Repeat([]reply{counts(10)}, 2*FanOutWindow)...)
		lower(s.Service)
		rows, whole := uint64(0), 0
		for _, h := range s.outcomes(t) {
			if rows += h.GetRows(); !strings.Contains(h.GetCutOff(), words) {
				whole++
			}
		}
		if rows != 25 || whole != 2 || s.asked.Load() > FanOutWindow+2 {
			t.Errorf("%s: got %d rows and %d whole answers from %d asked", words, rows, whole, s.asked.Load())
		}
	}
}

func TestManyRowsGoInMessagesThatAnyClientTakes(t *testing.T) {
	s := newSite(counts(8000))
	s.agents[0].Name = strings.Repeat("n", wirelimit.NameBytes)
	if h := s.outcomes(t)[0]; h.GetRows() != 8000 {
		t.Errorf("got %v", h)
	}
}

func TestEachServerCountsAgainstTheEnqueueRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, began := newSite(slices.Repeat([]reply{counts(1)}, 5)...), time.Now()
		next := began
		s.Charge = func(p access.Principal) (access.Principal, error) {
			if wait := time.Until(next); wait > 0 {
				return p, fault.New(fault.LimitExceeded, "slow down").After(wait)
			}
			next = time.Now().Add(time.Second)
			p.Name = "charged"
			return p, nil
		}
		if s.outcomes(t); time.Since(began) != 4*time.Second {
			t.Errorf("five servers at one a second took %s", time.Since(began))
		}
		if n := s.prepaid.Load(); n != 5 {
			t.Errorf("only %d of 5 jobs had the principal that was charged, so the engine would charge the others again", n)
		}
		if err := s.Query(t.Context(), access.Principal{}, everyone, discard); !fault.IsRetryable(err) || len(s.notes) != 1 {
			t.Errorf("past the rate, a query got %v", err)
		}
	})
}

func TestExternalAgentsAreLeftOut(t *testing.T) {
	s := newSite(counts(1), counts(1))
	s.agents[0].Protocol = fleet.LoongCollector
	if hosts := s.outcomes(t); len(hosts) != 1 || hosts[0].GetName() != s.agents[1].GetName() {
		t.Errorf("asked %v", hosts)
	}
	if _, err := s.ServerID(t.Context(), access.Principal{}, "external"); !fault.Is(err, fault.CapabilityMissing) {
		t.Errorf("by name, got %v", err)
	}
}

func TestABadRequestIsRefusedBeforeAnyServerIsAsked(t *testing.T) {
	crowd := newSite(make([]reply, FanOutTargets+1)...)
	for _, c := range []struct {
		site  *site
		may   []string
		req   *apiv1.QueryRequest
		words string
	}{
		{crowd, nil, everyone, "more than 10000 agents"},
		{newSite(), nil, everyone, "no agent to ask"},
		{newSite(), nil, &apiv1.QueryRequest{Sql: "SELECT 1", Selector: "env=prd"}, "matches no agent"},
		{crowd, nil, &apiv1.QueryRequest{Sql: "SELECT 1"}, "one of"},
		{crowd, nil, &apiv1.QueryRequest{Sql: "SELECT 1", Selector: " "}, "one of"},
		{crowd, nil, &apiv1.QueryRequest{Sql: "SELECT 1", ServerId: "a", All: true}, "one of"},
		{crowd, nil, &apiv1.QueryRequest{Sql: " ", ServerId: "a"}, "sql"},
		{crowd, nil, &apiv1.QueryRequest{Sql: strings.Repeat("x", wirelimit.SQLBytes+1), ServerId: "a"}, "sql"},
		{crowd, nil, &apiv1.QueryRequest{Sql: "SELECT 1", ServerId: "a", TimeoutSec: 301}, "limit is 5m"},
		{crowd, []string{"PING"}, everyone, `not "QUERY"`},
		{crowd, []string{"QUERY"}, &apiv1.QueryRequest{Sql: "SELECT * FROM shell('id')", All: true}, `not "SHELL"`},
	} {
		err := c.site.Query(t.Context(), access.Principal{CommandTypes: c.may}, c.req, func(*apiv1.QueryResponse) error { return errors.New("it began") })
		if err == nil || !strings.Contains(err.Error(), c.words) || len(c.site.notes) > 0 {
			t.Errorf("%.100v gave %v, want %q", c.req, err, c.words)
		}
	}
}
