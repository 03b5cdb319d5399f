package e2e

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/yakgate/yakgate/agent"
	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/harness"
)

func TestLists(t *testing.T) {
	scenes{
		"JobsAreFilteredAndPagedNewestFirst": jobsAreFiltered,
		"SmallPagesAddUpToTheWhole":          smallPagesAddUp,
	}.run(t)
}

func mapped[T any](items []T, word func(T) string) (words []string) {
	for _, item := range items {
		words = append(words, word(item))
	}
	return words
}

func jobsAreFiltered(t *testing.T, g *harness.Gateway) {
	g.LibraryAgents(3, nil)[2].Stop()
	g.AwaitAgent("lib-2", disconnected)
	for i := range 12 {
		req := keyed(ping(fmt.Sprint("lib-", i%3)), strconv.Itoa(i))
		req.Metadata = map[string]string{"even": strconv.FormatBool(i%2 == 0), "half": strconv.Itoa(i / 6)}
		g.Await(g.Enqueue(req).GetId(), []apiv1.JobState{succeeded, succeeded, queued}[i%3])
	}
	for want, req := range map[string]*apiv1.ListJobsRequest{
		"[11 10 9 8 7 6 5 4 3 2 1 0]": {Type: "ping"},
		"[10 7 4 1]":                  {ServerId: "LIB-1"},
		"[11 8 5 2]":                  {States: []apiv1.JobState{queued}},
		"[10 8 6 4 2 0]":              {Metadata: map[string]string{"even": "true"}},
		"[5 3 1]":                     {Metadata: map[string]string{"even": "false", "half": "0"}},
		"[9 3]":                       {Metadata: map[string]string{"even": "false"}, ServerId: "lib-0"},
		"[]":                          {Metadata: map[string]string{"even": "perhaps"}},
	} {
		for _, req.PageSize = range []int32{1, 5, 0} {
			if got := fmt.Sprint(mapped(collect(t, g.Client.ListJobs(g.Context(), req)), (*apiv1.Job).GetIdempotencyKey)); got != want {
				t.Errorf("%v lists %s, want %s", req, got, want)
			}
		}
	}
	if page := must(g.Client.Jobs.ListJobs(g.Context(), &apiv1.ListJobsRequest{PageSize: 5}))(t); len(page.GetJobs()) != 5 {
		t.Errorf("a page of 5 has %d jobs", len(page.GetJobs()))
	}
	_, err := g.Client.Jobs.ListJobs(g.Context(), &apiv1.ListJobsRequest{PageToken: "made up"})
	wantFault(t, err, fault.InvalidArgs, "page_token")
}

func smallPagesAddUp(t *testing.T, g *harness.Gateway) {
	g.LibraryAgents(5, func(_ int, c *agent.Config) { c.Token = g.Token() })
	c, ctx := g.Client, g.Context()
	for name, list := range map[string]func(size int32) []string{
		"agents": func(size int32) []string {
			return mapped(collect(t, c.ListAgents(ctx, &apiv1.ListAgentsRequest{PageSize: size})), (*apiv1.Agent).GetName)
		},
		"tokens": func(size int32) []string {
			return mapped(collect(t, client.All(ctx, c.Tokens.ListTokens, &apiv1.ListTokensRequest{PageSize: size}, (*apiv1.ListTokensResponse).GetTokens)), (*apiv1.Token).GetId)
		},
		"commands": func(size int32) []string {
			return mapped(collect(t, client.All(ctx, c.Fleet.ListCommands, &apiv1.ListCommandsRequest{PageSize: size}, (*apiv1.ListCommandsResponse).GetCommands)), (*agentv1.CommandSpec).GetType)
		},
		"events": func(size int32) []string {
			req := &apiv1.ListEventsRequest{PageSize: size, Filter: &apiv1.EventFilter{Types: []string{audit.AgentEnrolled, audit.TokenCreated}}}
			return slices.Sorted(slices.Values(mapped(collect(t, c.ListEvents(ctx, req)), place)))
		},
	} {
		if whole, paged := list(0), list(2); len(whole) < 5 || !slices.Equal(whole, paged) {
			t.Errorf("the %s are %v, and in pages %v", name, whole, paged)
		}
	}
}

func place(e *apiv1.Event) string { return fmt.Sprint(e.GetPartition(), "/", e.GetSeq()) }

func TestTheEventStreamResumesAcrossACrashWithNoGapAndNoRepeat(t *testing.T) {
	t.Parallel()
	harness.Stores(t, func(t *testing.T, store harness.Option) {
		g := harness.Start(t, store)
		g.LibraryAgents(4, nil)
		succeed(g, ping("lib-0")) // from before the watch
		round := func() (ids []string) {
			for i := range 4 {
				ids = append(ids, succeed(g, ping(fmt.Sprint("lib-", i))).GetId())
			}
			return ids
		}
		filter := &apiv1.EventFilter{Types: []string{audit.CommandResult}}
		ctx, stop := context.WithCancel(g.Context())
		defer stop()
		stream := must(g.Client.Events.WatchEvents(ctx, &apiv1.WatchEventsRequest{Filter: filter, FromNow: true}))(t)
		if header := must(stream.Header())(t); len(header.Get("yakgate-cursor")) != 1 {
			t.Fatalf("a watch from now does not say where that is: %v", header)
		}
		want, got, cursor := round(), []string(nil), ""
		read := func(n int) {
			for range n {
				event := must(stream.Recv())(t)
				got, cursor = append(got, event.GetJobId()), event.GetCursor()
			}
		}
		read(2)
		g.Kill()
		g.Start()
		want = append(want, round()...)
		stream = must(g.Client.Events.WatchEvents(ctx, &apiv1.WatchEventsRequest{Filter: filter, Cursor: cursor}))(t)
		read(6)
		want = append(want, round()...)
		read(4)
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Errorf("the watch saw the results of %v, want %v", got, want)
		}
	})
}
