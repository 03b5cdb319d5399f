package engine

import (
	"context"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// listScanLimit is how many jobs one call of List looks at. After that it returns a short page.
const listScanLimit = 5000

// listing is one call of List.
type listing struct {
	*Reader
	by  access.Principal
	req *apiv1.ListJobsRequest
	// server has no ID unless the request names a server.
	server fleet.Server
	// facets are the ranges of the list index that hold all the jobs which can match.
	facets []string
}

// List lists a page of jobs, newest first. It walks the narrowest index that the filters allow,
// and applies the other filters to the jobs that it finds there.
func (r *Reader) List(
	ctx context.Context, p access.Principal, req *apiv1.ListJobsRequest,
) (*apiv1.ListJobsResponse, error) {
	l := &listing{Reader: r, by: p, req: req, server: fleet.Server{TenantID: p.TenantID}}
	var err error
	if req.GetServerId() != "" {
		l.server.ID, err = r.fleet.ServerID(ctx, Caller(p), req.GetServerId())
		if err != nil {
			return nil, err
		}
	}
	l.facets, err = l.narrowestFacets(ctx)
	if err != nil {
		return nil, err
	}
	records, token, err := l.selectPage(ctx)
	if err != nil {
		return nil, err
	}
	err = addResults(ctx, r.store, records)
	damaged := isDamaged(err)
	if err != nil && !damaged {
		return nil, err
	}
	page := &apiv1.ListJobsResponse{NextPageToken: token}
	for _, record := range records {
		// Only its order shows whose result a replayed one is.
		if damaged && record.GetResultBytes() > 0 || p.OwnOutputOnly && record.GetJob().GetResult().GetReplayed() {
			whole, err := withParts(ctx, r.store, record)
			switch {
			case isDamaged(err):
				record.Job.Error = fault.From(err).Proto()
			case err != nil:
				return nil, err
			default:
				record = whole
			}
		}
		page.Jobs = append(page.Jobs, shownTo(p, record).GetJob())
	}
	return page, nil
}

// narrowestFacets chooses the indexes to walk. A page token fits any of them, because it holds only a
// job's time and ID.
func (l *listing) narrowestFacets(ctx context.Context) ([]string, error) {
	if metadata := l.req.GetMetadata(); len(metadata) > 0 {
		key := slices.Min(slices.Collect(maps.Keys(metadata)))
		return []string{metadataFacet(key, metadata[key])}, nil
	}
	if l.server.ID != "" {
		return []string{l.server.ID}, nil
	}
	var needed []string
	for _, state := range l.req.GetStates() {
		needed = append(needed, stateFacet(state))
	}
	if len(needed) == 0 || slices.Contains(needed, "") {
		return []string{allFacet}, nil
	}
	if indexed, err := l.upgrade.complete(ctx); !indexed {
		return []string{allFacet}, err
	}
	// The facets are read in the order in which a job moves through them, so that a moving job is not missed.
	inOrder := []string{openFacet, unknownFacet, unsuccessfulFacet}
	return slices.DeleteFunc(inOrder, func(facet string) bool { return !slices.Contains(needed, facet) }), nil
}

// selectPage returns the jobs of the page without their large parts, and the token of the next page.
func (l *listing) selectPage(ctx context.Context) (page []*recordv1.Job, token string, _ error) {
	budget, token := paging.NewBudget(l.req.GetPageSize()), l.req.GetPageToken()
	// One more than a page is enough unless a filter drops some.
	for scanned, limit := 0, budget.Items+1; scanned < listScanLimit; limit = max(limit, paging.DefaultPageSize) {
		index, err := l.scanIndex(ctx, token, limit)
		if err != nil {
			return nil, "", err
		}
		records, err := l.listedJobs(ctx, l.by, index)
		if err != nil {
			return nil, "", err
		}
		wanted, err := l.wanted(ctx, records)
		if err != nil {
			return nil, "", err
		}
		for i, record := range records {
			if budget.Items == 0 || wanted[i] && !budget.Take(proto.Size(record.GetJob())+int(record.GetResultBytes())) {
				return page, token, nil
			}
			if wanted[i] {
				page = append(page, record)
			}
			token = store.Range{}.PageToken(listPosition(index[i].Key))
		}
		if len(index) < limit {
			return page, "", nil
		}
		scanned += limit
	}
	return page, token, nil
}

// scanIndex returns up to limit entries of the facets that follow a page token, newest first.
func (l *listing) scanIndex(ctx context.Context, token string, limit int) ([]store.Record, error) {
	var index []store.Record
	for _, facet := range l.facets {
		rest, err := store.Range{Prefix: listPrefix(l.by.TenantID, facet), Reverse: true, Limit: limit}.Resume(token)
		if err != nil {
			return nil, err
		}
		var entries []store.Record
		if l.server.ID != "" {
			entries, err = l.store.Scan(ctx, l.server.Partition(), rest)
		} else {
			entries, err = store.ScanAcross(ctx, l.store, rest)
		}
		if err != nil {
			return nil, err
		}
		index = append(index, entries...)
	}
	order := func(a, b store.Record) int { return strings.Compare(listPosition(b.Key), listPosition(a.Key)) }
	slices.SortFunc(index, order)
	index = slices.CompactFunc(index, func(a, b store.Record) bool { return order(a, b) == 0 })
	return index[:min(len(index), limit)], nil
}

// wanted reports for each job whether it matches the request, and the caller may see it.
func (l *listing) wanted(ctx context.Context, records []*recordv1.Job) ([]bool, error) {
	wanted := make([]bool, len(records))
	var serverIDs []string
	for i, record := range records {
		wanted[i] = record.GetJob().GetTenantId() == l.by.TenantID && matches(record.GetJob(), l.server.ID, l.req)
		if wanted[i] && l.by.Restricted() {
			serverIDs = append(serverIDs, record.GetJob().GetServerId())
		}
	}
	if len(serverIDs) == 0 {
		return wanted, nil
	}
	agents, err := l.fleet.Records(ctx, l.by.TenantID, sortedSet(serverIDs))
	for i, record := range records {
		agent := agents[record.GetJob().GetServerId()]
		wanted[i] = wanted[i] && agent != nil && maySee(l.by, agent)
	}
	return wanted, err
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
		(len(req.GetStates()) == 0 || slices.Contains(req.GetStates(), job.GetState()))
}
