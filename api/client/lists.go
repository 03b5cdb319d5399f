package client

import (
	"context"
	"iter"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/internal/base/fault"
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
	return func(yield func(*apiv1.Job, error) bool) {
		for job, err := range All(ctx, c.Jobs.ListJobs, req, (*apiv1.ListJobsResponse).GetJobs) {
			// A gateway that does not know the filter ignores it, and lists healthy jobs too.
			if err == nil && req.GetNeedsAttention() && job.GetAttentionReason() == apiv1.AttentionReason_ATTENTION_REASON_UNSPECIFIED {
				yield(nil, fault.New(fault.UnsupportedVersion,
					"the gateway is too old to list the jobs that need attention; upgrade it, or list the jobs whose state is unknown"))
				return
			}
			if !yield(job, err) {
				return
			}
		}
	}
}

// ListAgents yields the agents that match. The request may be nil.
func (c *Client) ListAgents(ctx context.Context, req *apiv1.ListAgentsRequest) iter.Seq2[*apiv1.Agent, error] {
	return All(ctx, c.Fleet.ListAgents, req, (*apiv1.ListAgentsResponse).GetAgents)
}

// ListEvents yields the events that match, up to the end of the log. The request may be nil.
func (c *Client) ListEvents(ctx context.Context, req *apiv1.ListEventsRequest) iter.Seq2[*apiv1.Event, error] {
	return All(ctx, c.Events.ListEvents, req, (*apiv1.ListEventsResponse).GetEvents)
}
