package client

import (
	"context"
	"iter"
	"slices"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/namepattern"
	"github.com/yakgate/yakgate/internal/base/paging"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// All yields the items of every page of any list call, fetching each page when
// it is needed. An error is the last thing yielded.
//
//	client.All(ctx, c.Tokens.ListTokens, &apiv1.ListTokensRequest{}, (*apiv1.ListTokensResponse).GetTokens)
func All[Request interface {
	proto.Message
	GetPageToken() string
}, Page interface{ GetNextPageToken() string }, Item any](
	ctx context.Context, list func(context.Context, Request, ...grpc.CallOption) (Page, error), req Request, items func(Page) []Item,
) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		next := clone(req)
		fetch := func(token string) ([]Item, string, error) {
			if token != "" { // the first call keeps the request's own token
				m := next.ProtoReflect()
				m.Set(m.Descriptor().Fields().ByName("page_token"), protoreflect.ValueOfString(token))
			}
			page, err := list(ctx, next)
			if err != nil {
				return nil, "", err
			}
			return items(page), page.GetNextPageToken(), nil
		}
		paging.All(fetch)(yield)
	}
}

// clone copies a request, so that the caller's is never changed. For nil it returns an empty request.
func clone[M proto.Message](m M) M {
	c := m.ProtoReflect().New().Interface()
	proto.Merge(c, m)
	return c.(M)
}

// ListJobs yields the jobs that match, newest first. The request may be nil.
func (c *Client) ListJobs(ctx context.Context, req *apiv1.ListJobsRequest) iter.Seq2[*apiv1.Job, error] {
	return filtered(All(ctx, c.Jobs.ListJobs, req, (*apiv1.ListJobsResponse).GetJobs), func(job *apiv1.Job) string {
		created := job.GetCreatedAt().AsTime()
		switch {
		case req.GetNeedsAttention() && job.GetAttentionReason() == apiv1.AttentionReason_ATTENTION_REASON_UNSPECIFIED:
			return "the jobs that need attention"
		case req.GetSince() != nil && created.Before(req.GetSince().AsTime()),
			req.GetUntil() != nil && !created.Before(req.GetUntil().AsTime()):
			return "jobs by time"
		case req.GetIdempotencyKey() != "" && job.GetIdempotencyKey() != req.GetIdempotencyKey():
			return "jobs by key"
		case !containsFold(job.GetOrderedBy(), req.GetOrderedBy()):
			return "jobs by who ordered them"
		case !containsFold(job.GetId(), req.GetIdPrefix()):
			return "jobs by the start of their IDs"
		}
		return ""
	})
}

// ListAgents yields the agents that match. The request may be nil.
func (c *Client) ListAgents(ctx context.Context, req *apiv1.ListAgentsRequest) iter.Seq2[*apiv1.Agent, error] {
	return filtered(All(ctx, c.Fleet.ListAgents, req, (*apiv1.ListAgentsResponse).GetAgents), func(agent *apiv1.Agent) string {
		matches := func(pattern string) bool { return namepattern.Match(pattern, agent.GetName()) }
		if len(req.GetNames()) > 0 && !slices.ContainsFunc(req.GetNames(), matches) {
			return "agents by name"
		}
		return ""
	})
}

// ListEvents yields the events that match, up to the end of the log. The request may be nil.
func (c *Client) ListEvents(ctx context.Context, req *apiv1.ListEventsRequest) iter.Seq2[*apiv1.Event, error] {
	return filtered(All(ctx, c.Events.ListEvents, req, (*apiv1.ListEventsResponse).GetEvents), func(event *apiv1.Event) string {
		// Only the gateway can tell whether an agent has the name that the filter gives.
		byAgent := strings.HasPrefix(event.GetActor(), "agent:")
		if !byAgent && !containsFold(event.GetActor(), req.GetFilter().GetActor()) {
			return "events by actor"
		}
		return ""
	})
}

// filtered ends a list with an error if the gateway has ignored a filter, as an older one does with a filter
// that it does not know. ignored describes the filter that an item fails, or returns "".
func filtered[Item proto.Message](items iter.Seq2[Item, error], ignored func(Item) string) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		for item, err := range items {
			if filter := ignored(item); err == nil && filter != "" {
				var none Item
				yield(none, fault.New(fault.UnsupportedVersion,
					"the gateway is too old to list %s; upgrade it, or leave that filter out", filter))
				return
			}
			if !yield(item, err) {
				return
			}
		}
	}
}

func containsFold(text, part string) bool {
	return strings.Contains(strings.ToLower(text), strings.ToLower(strings.TrimSpace(part)))
}
