package server

import (
	"context"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/metadata"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// visibilityCache is how long a list or a watch remembers which servers its key may see.
const visibilityCache = time.Second

type eventService struct {
	apiv1.UnimplementedEventServiceServer
	events *audit.Reader
	tailer *audit.Tailer
	fleet  *fleet.Directory
	jobs   *engine.Reader
}

func (s eventService) ListEvents(ctx context.Context, req *apiv1.ListEventsRequest) (*apiv1.ListEventsResponse, error) {
	filter, err := s.filter(ctx, req.GetFilter())
	if err != nil {
		return nil, err
	}
	if req.GetNewestFirst() {
		events, next, err := s.events.ListBack(ctx, filter, req.GetPageToken(), paging.Size(req.GetPageSize()))
		if err != nil {
			return nil, err
		}
		page := &apiv1.ListEventsResponse{NextPageToken: next}
		page.Events, err = s.shown(ctx, req.GetFilter(), events...)
		return page, err
	}
	events, cursor, more, err := s.events.List(ctx, filter, req.GetPageToken(), paging.Size(req.GetPageSize()))
	if err != nil {
		return nil, err
	}
	page := &apiv1.ListEventsResponse{Cursor: cursor}
	if more {
		page.NextPageToken = cursor
	}
	page.Events, err = s.shown(ctx, req.GetFilter(), events...)
	return page, err
}

// shown returns events as the caller may see them, without those whose details then differ from the filter's.
func (s eventService) shown(ctx context.Context, asked *apiv1.EventFilter, events ...*apiv1.Event) ([]*apiv1.Event, error) {
	if err := s.jobs.WithholdEvents(ctx, caller(ctx), events); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(events, func(e *apiv1.Event) bool { return !audit.HasDetails(e, asked.GetDetails()) }), nil
}

func (s eventService) WatchEvents(req *apiv1.WatchEventsRequest, stream apiv1.EventService_WatchEventsServer) error {
	ctx, cursor := stream.Context(), req.GetCursor()
	filter, err := s.filter(ctx, req.GetFilter())
	if err != nil {
		return err
	}
	if cursor == "" && req.GetFromNow() {
		cursor, err = s.events.Now(ctx)
		if err != nil {
			return err
		}
		// A caller whose stream breaks before the first event resumes from this header.
		if err := stream.SendHeader(metadata.Pairs("yakgate-cursor", cursor)); err != nil {
			return err
		}
	}
	return s.tailer.Watch(ctx, filter, cursor, func(e *apiv1.Event) error {
		if shown, err := s.shown(ctx, req.GetFilter(), e); len(shown) == 0 {
			return err
		}
		return stream.Send(e)
	})
}

// agentNamed returns the ID of the one agent that a name stands for, or "" if there is none.
func (s eventService) agentNamed(ctx context.Context, name string) (string, error) {
	if name == "" {
		return "", nil
	}
	r, err := s.fleet.Resolve(ctx, fleetCaller(ctx), name)
	if fault.Is(err, fault.NotFound) || fault.Is(err, fault.InvalidArgs) {
		return "", nil
	}
	return r.GetAgent().GetAgentId(), err
}

func (s eventService) filter(ctx context.Context, asked *apiv1.EventFilter) (f audit.Filter, err error) {
	p := caller(ctx)
	f = audit.Filter{TenantID: p.TenantID, Types: asked.GetTypes()}
	f.JobID, err = s.jobs.ResolveID(ctx, p, strings.ToLower(asked.GetJobId()))
	if err != nil {
		return f, err
	}
	f.Actor = strings.TrimSpace(asked.GetActor())
	f.ActorAgentID, err = s.agentNamed(ctx, strings.TrimPrefix(f.Actor, audit.ByAgent("")))
	if err != nil {
		return f, err
	}
	// If the log were searched for a withheld detail, the cursors and the lengths of pages would show whether
	// a guess was right. So for a key with OwnOutputOnly, s.shown applies this filter after withholding the details.
	if !p.OwnOutputOnly {
		f.Details = asked.GetDetails()
	}
	if asked.GetServerId() != "" {
		f.ServerID, err = s.fleet.ServerID(ctx, fleetCaller(ctx), asked.GetServerId())
	}
	if p.Restricted() {
		// A key with a selector sees the events of its own servers, and no others.
		visible := map[string]bool{}
		cachedAt := time.Now()
		f.Sees = func(id string) (bool, error) {
			if time.Since(cachedAt) > visibilityCache { // Labels may have changed.
				clear(visible)
				cachedAt = time.Now()
			}
			if _, known := visible[id]; !known {
				agent, err := s.fleet.RecordEvenExpected(ctx, p.TenantID, id)
				if err != nil && !fault.Is(err, fault.NotFound) {
					return false, err
				}
				visible[id] = err == nil && fleet.Matches(p.Selector, agent.GetAgent())
			}
			return visible[id], nil
		}
	}
	return f, err
}
