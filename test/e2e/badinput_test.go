package e2e

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/enrollment"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func TestBadInput(t *testing.T) {
	scenes{
		"EachBadTokenHasItsOwnError":        eachBadToken,
		"EachBadRequestHasItsOwnError":      eachBadRequest,
		"TheAgentRefusesWhatItCannotOrWont": theAgentRefuses,
	}.run(t)
}

// unchanged returns a check that a tenant has no new job, agent, use of a token or
// event. What an agent says of its host is left out, as other tests change that.
func unchanged(t *testing.T, g *harness.Gateway) func() {
	state := func() string {
		events := slices.DeleteFunc(g.Events(nil), func(e *apiv1.Event) bool { return e.GetType() == audit.AgentStateChanged })
		return fmt.Sprint(
			slices.Sorted(slices.Values(mapped(events, func(e *apiv1.Event) string { return place(e) + "=" + e.GetType() }))),
			collect(t, g.Client.ListJobs(g.Context(), nil)),
			mapped(collect(t, g.Client.ListAgents(g.Context(), nil)), (*apiv1.Agent).GetAgentId),
			must(g.Client.Tokens.ListTokens(g.Context(), new(apiv1.ListTokensRequest)))(t))
	}
	before := state()
	return func() {
		t.Helper()
		if after := state(); after != before {
			t.Errorf("the state was\n%s\nand is now\n%s", before, after)
		}
	}
}

func eachBadToken(t *testing.T, g *harness.Gateway) {
	used, good, revoked := g.Agent("first").Token, g.Token(), g.Token()
	must(g.Client.Tokens.RevokeToken(g.Context(), &apiv1.RevokeTokenRequest{Id: revoked}))(t)
	old := g.Token(&apiv1.CreateTokenRequest{Ttl: durationpb.New(time.Second)})
	testbed.Eventually(t, "the token to expire", func() bool {
		return slices.ContainsFunc(must(g.Client.Tokens.ListTokens(g.Context(), new(apiv1.ListTokensRequest)))(t).GetTokens(),
			func(token *apiv1.Token) bool { return token.GetState() == apiv1.TokenState_TOKEN_STATE_EXPIRED })
	})
	wrongPin := must(enrollment.ParseToken(good))(t)
	wrongPin.Pin[0] ^= 1

	a := g.NewAgent("second")
	check := unchanged(t, g)
	for words, token := range map[string]string{
		"is used up": used, "expired at": old, "was revoked": revoked, "mistyped": good[:20] + good[21:],
		"does not match the pin": wrongPin.Text(), "not an enrolment token": "hunter2",
	} {
		a.Token = token
		a.Start()
		if code := a.Wait(); code == 0 || !strings.Contains(a.Log(), words) || strings.Contains(a.Log(), token) {
			t.Errorf("want %q and not the token; got exit code %d with:\n%s", words, code, a.Log())
		}
	}
	check()
	a.Token = good // in the same folder
	a.Start()
	g.AwaitAgent(a.Name, (*apiv1.Agent).GetConnected)
}

func eachBadRequest(t *testing.T, g *harness.Gateway) {
	a := g.Agent("web")
	first := succeed(g, keyed(a.Shell("true"), "taken"))
	shell := func(args string) *apiv1.EnqueueJobRequest {
		return &apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "SHELL", ArgsJson: args}
	}
	defer unchanged(t, g)()
	for _, c := range []struct {
		req   *apiv1.EnqueueJobRequest
		code  fault.Code
		words string
	}{
		{ping("db"), fault.NotFound, `no agent has the name or ID "db"`},
		{ping(first.GetId()), fault.NotFound, "no agent has"},
		{ping(""), fault.InvalidArgs, "server_id"},
		{&apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "SHEL"}, fault.InvalidArgs, `did you mean "SHELL"`},
		{shell(`{"command": "true"`), fault.InvalidArgs, "args"},
		{shell(`["true"]`), fault.InvalidArgs, "object"},
		{shell(`{}`), fault.InvalidArgs, "command"},
		{shell(`{"command": "true", "usr": "root"}`), fault.InvalidArgs, `"user"`},
		{shell(`{"command": "` + strings.Repeat("x", wirelimit.ArgsBytes) + `"}`), fault.InvalidArgs, "limit"},
		{shell(`{"command": ` + strings.Repeat("[", 100) + strings.Repeat("]", 100) + `}`), fault.InvalidArgs, "64"},
		{shell(strings.Repeat(" ", wirelimit.RequestBytes)), fault.LimitExceeded, "larger than"},
		{keyed(a.Shell("false"), "taken"), fault.Conflict, "belongs to job " + first.GetId()},
		{keyed(ping(a.Name), strings.Repeat("k", 257)), fault.InvalidArgs, "idempotency_key"},
		{&apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "PING", After: a.ServerID}, fault.InvalidArgs, "after: there is no job"},
		{&apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "PING", TimeoutSec: -1}, fault.InvalidArgs, "timeout_sec"},
		{&apiv1.EnqueueJobRequest{ServerId: a.Name, Type: "PING", ExpiresSec: 1 << 30}, fault.InvalidArgs, "expires_sec"},
	} {
		_, err := g.Client.Enqueue(g.Context(), c.req)
		if wantFault(t, err, c.code, c.words); fault.IsRetryable(err) {
			t.Errorf("%v is said to be worth a retry", err)
		}
	}
}

func theAgentRefuses(t *testing.T, g *harness.Gateway) {
	a, witness := g.Agent("web", harness.Flags("--deny", "PING")), harness.NewWitness(t)
	needy := a.Shell(witness.Mark("ran"))
	needy.RequiredCapabilities = []string{"mainframe"}
	job := g.Await(g.Enqueue(needy).GetId(), rejected)
	wantFault(t, client.Outcome(job), fault.CapabilityMissing, "mainframe")
	wantExplanation(t, g, job.GetId(), "never started")
	wantFault(t, client.Outcome(g.Await(g.Enqueue(ping(a.Name)).GetId(), rejected)), fault.Unauthorized, "allowlist")
	succeed(g, a.Shell("true"))
	if witness.Count("ran") != 0 || job.GetStartedAt() != nil {
		t.Errorf("the refused job ran: %v", job)
	}
}

func TestAGatewayThatCannotStartSaysWhyAndLeavesNothing(t *testing.T) {
	t.Parallel()
	g := harness.Start(t)
	g.LibraryAgents(1, nil)
	busy := must(net.Listen("tcp", testbed.FreeAddr(t)))(t)
	defer busy.Close()
	away, evicting := testbed.FreeAddr(t), testbed.Redis(t, "--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru")
	defer unchanged(t, g)()
	for words, flags := range map[string][]string{
		"--api-listen " + busy.Addr().String() + ": the port is in use": {"--api-listen", busy.Addr().String()},
		"process is using the data folder":                              {"--data-dir", g.Dir},
		away:                                                            {"--store", "redis://:hunter22@" + away},
		"maxmemory-policy":                                              {"--store", evicting.URL},
	} {
		dir := t.TempDir()
		r := harness.Run(t, "yakgate", harness.Flags("serve", "--data-dir", dir,
			"--agent-listen", "127.0.0.1:0", "--api-listen", "127.0.0.1:0", "--ops-listen", "127.0.0.1:0"), harness.Flags(flags...))
		if r.Code != 1 || !strings.Contains(r.Stderr, words) || strings.Contains(r.Stderr, "hunter22") {
			t.Errorf("want %q, got %+v", words, r)
		}
		for _, entry := range must(os.ReadDir(dir))(t) {
			if !strings.Contains(entry.Name(), "lock") {
				t.Errorf("%q left %s", words, entry.Name())
			}
		}
	}
	if keys := evicting.Client.DBSize(t.Context()).Val(); keys != 0 {
		t.Errorf("the refused Redis has %d keys", keys)
	}
}

func TestAnEnqueueThatCannotBeStoredIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	redis, witness := testbed.Redis(t), harness.NewWitness(t)
	network := testbed.Proxy(t, redis.Addr)
	g := harness.Start(t, harness.Store("redis://"+network.Addr))
	a := g.Agent("web")
	once := g.As(must(client.LoadProfile(g.Profile))(t).APIKey)
	for word, outage := range map[string]struct{ begin, end func() }{
		"full":        {func() { redis.Do("config", "set", "maxmemory", "1") }, func() { redis.Do("config", "set", "maxmemory", "0") }},
		"unreachable": {network.Cut, network.Heal},
	} {
		req := keyed(a.Shell(witness.Mark(word)), word)
		req.ServerId = a.ServerID
		succeed(g, ping(a.Name)) // so that the gateway has all but the commit at hand
		outage.begin()
		if job, err := once.Client.Enqueue(g.Context(), req); !fault.Is(err, fault.Unavailable) || !fault.IsRetryable(err) {
			t.Errorf("with Redis %s, got %v and %v", word, job, fault.From(err).Proto())
		}
		outage.end()
		succeed(g, a.Shell("true"))
		before := witness.Count(word)
		if succeed(g, req); before != 0 || witness.Count(word) != 1 {
			t.Errorf("with Redis %s it ran %d times, and after the retry %d", word, before, witness.Count(word))
		}
	}
}
