package engine

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// checkFilters refuses a filter that no job could match.
func checkFilters(req *apiv1.ListJobsRequest) error {
	since, until := req.GetSince(), req.GetUntil()
	_, isPrefix := idprefix.Parse(req.GetIdPrefix())
	switch {
	case since != nil && !since.IsValid():
		return fault.Field("since", "must be a time from the year 1 to the year 9999")
	case until != nil && !until.IsValid():
		return fault.Field("until", "must be a time from the year 1 to the year 9999")
	case since != nil && until != nil && until.AsTime().Before(since.AsTime()):
		return fault.Field("until", "is earlier than since; swap them")
	case req.GetIdPrefix() != "" && !isPrefix && !isJobID(strings.ToLower(req.GetIdPrefix())):
		return fault.Field("id_prefix", "%.80q is not the first %d or more characters of a job's ID, which is a UUID",
			req.GetIdPrefix(), idprefix.MinLength)
	}
	return nil
}

// matches applies a request's filters. job is nil if it was deleted after the index was read.
func matches(job *apiv1.Job, serverID string, req *apiv1.ListJobsRequest) bool {
	for key, want := range req.GetMetadata() {
		if value, ok := job.GetMetadata()[key]; !ok || value != want {
			return false
		}
	}
	return job != nil &&
		(serverID == "" || serverID == job.GetServerId()) &&
		(req.GetType() == "" || strings.EqualFold(req.GetType(), job.GetType())) &&
		(len(req.GetStates()) == 0 || slices.Contains(req.GetStates(), job.GetState())) &&
		(req.GetIdempotencyKey() == "" || req.GetIdempotencyKey() == job.GetIdempotencyKey()) &&
		(req.GetOrderedBy() == "" || audit.IsActor(job.GetOrderedBy(), req.GetOrderedBy())) &&
		(!req.GetNeedsAttention() || mayNeedAttention(job)) &&
		strings.HasPrefix(job.GetId(), strings.ToLower(req.GetIdPrefix()))
}

// mayNeedAttention keeps the jobs that cannot be stuck from using up a page. Package attention decides
// about the others. A running job is not stuck, because its timeout ends it.
func mayNeedAttention(job *apiv1.Job) bool {
	return job.GetState() != lifecycle.Running && !jobs.Final(job.GetState()) || jobs.NeedsReview(job)
}

// indexRange returns the keys of a facet that are within the request's times, newest first.
func (l *listing) indexRange(facet string) store.Range {
	r := store.Range{Prefix: listPrefix(l.by.TenantID, facet), Reverse: true}
	// A bound sorts just below the keys of the jobs that were created at its time.
	if since := l.req.GetSince(); since != nil {
		r.After = r.Prefix + timePosition(since)
	}
	if until := l.req.GetUntil(); until != nil {
		r.Before = r.Prefix + timePosition(until)
	}
	return r
}

// timePosition encodes a time as the list index does. A time that the index cannot hold becomes the nearest that it can.
func timePosition(t *timestamppb.Timestamp) string {
	nanoseconds := max(t.AsTime().Sub(time.Unix(0, 0)), 0)
	return store.Number(uint64(nanoseconds))
}

// chooseSource decides where the listing looks for its jobs. An ID's prefix or an idempotency key leads
// straight to a few jobs. Otherwise the listing walks the narrowest facets of the list index.
func (l *listing) chooseSource(ctx context.Context) error {
	var candidates []*recordv1.Job
	var err error
	switch {
	case l.req.GetIdPrefix() != "":
		candidates, err = l.withIDPrefix(ctx, l.by.TenantID, strings.ToLower(l.req.GetIdPrefix()))
	case l.req.GetIdempotencyKey() != "":
		candidates, err = l.withIdempotencyKey(ctx)
	default:
		l.facets, err = l.narrowestFacets(ctx)
		return err
	}
	if errors.Is(err, errPrefixTooShort) || isDamaged(err) { // The index still finds the jobs, only more slowly.
		l.facets, err = l.narrowestFacets(ctx)
		return err
	}
	for _, record := range candidates {
		l.candidates = append(l.candidates, store.Record{Key: listKey(record.GetJob(), allFacet)})
	}
	return err
}

// withIdempotencyKey reads the job that has the request's key on each server. A job's ID follows from
// its server and its key, so no index is needed.
func (l *listing) withIdempotencyKey(ctx context.Context) ([]*recordv1.Job, error) {
	idOn := func(serverID string) string { return jobs.ID(l.by.TenantID, serverID, l.req.GetIdempotencyKey()) }
	var ids []string
	if l.server.ID != "" {
		ids = []string{idOn(l.server.ID)}
	} else {
		for agent, err := range l.fleet.Scan(ctx, l.by.TenantID) {
			if err != nil {
				return nil, err
			}
			ids = append(ids, idOn(agent.GetAgent().GetServerId()))
		}
	}
	var found []*recordv1.Job
	for some := range slices.Chunk(ids, paging.PageSize) {
		records, err := l.states(ctx, some)
		if err != nil {
			return nil, err
		}
		for _, record := range records {
			if job := record.GetJob(); job != nil && !record.GetTransient() {
				// Every server may have such a job, so only what places the job in the list is kept.
				place := &apiv1.Job{Id: job.GetId(), TenantId: job.GetTenantId(), CreatedAt: job.GetCreatedAt()}
				found = append(found, &recordv1.Job{Job: place})
			}
		}
	}
	return found, nil
}

// narrowestFacets chooses the indexes to walk. A page token fits any of them, because it holds only a
// job's time and ID.
func (l *listing) narrowestFacets(ctx context.Context) ([]string, error) {
	wide := allFacet
	if metadata := l.req.GetMetadata(); len(metadata) > 0 {
		key := slices.Min(slices.Collect(maps.Keys(metadata)))
		wide = metadataFacet(key, metadata[key])
	} else if l.server.ID != "" {
		wide = l.server.ID
	}
	var needed []string
	switch {
	case l.req.GetNeedsAttention():
		needed = []string{openFacet, unknownFacet, contradictedFacet}
	case wide == allFacet:
		for _, state := range l.req.GetStates() {
			needed = append(needed, stateFacet(state))
			if jobs.Final(state) {
				needed = append(needed, contradictedFacet)
			}
		}
	}
	if len(needed) == 0 || slices.Contains(needed, "") {
		return []string{wide}, nil
	}
	if indexed, err := l.upgrade.complete(ctx); !indexed {
		return []string{wide}, err
	}
	// The facets are read in the order in which a job moves through them, so that a moving job is not missed.
	inOrder := []string{openFacet, unknownFacet, unsuccessfulFacet, contradictedFacet}
	return slices.DeleteFunc(inOrder, func(facet string) bool { return !slices.Contains(needed, facet) }), nil
}
