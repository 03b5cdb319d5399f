package engine

import (
	"context"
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
	// candidates takes the place of the facets if the filters lead straight to some jobs. It holds
	// their keys under allFacet.
	candidates []store.Record
}

// List lists a page of jobs, newest first. It walks the narrowest index that the filters allow,
// and applies the other filters to the jobs that it finds there.
func (r *Reader) List(
	ctx context.Context, p access.Principal, req *apiv1.ListJobsRequest,
) (*apiv1.ListJobsResponse, error) {
	l := &listing{Reader: r, by: p, req: req, server: fleet.Server{TenantID: p.TenantID}}
	err := checkFilters(req)
	if err != nil {
		return nil, err
	}
	if req.GetServerId() != "" {
		l.server.ID, err = r.fleet.ServerID(ctx, Caller(p), req.GetServerId())
		if err != nil {
			return nil, err
		}
	}
	if err := l.chooseSource(ctx); err != nil {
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
		needsOrder := lacksDescription(record) || p.OwnOutputOnly && record.GetJob().GetResult().GetReplayed()
		if needsOrder || damaged && record.GetResultBytes() > 0 {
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
		record = shownTo(p, record)
		record.Job.Description = descriptionOf(record)
		page.Jobs = append(page.Jobs, record.GetJob())
	}
	return page, nil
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
			if budget.Items == 0 || wanted[i] && !budget.Take(listedSize(record)) {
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

// listedSize is about how many bytes are read and sent to list a job.
func listedSize(record *recordv1.Job) int {
	size := proto.Size(record.GetJob()) + int(record.GetResultBytes()) + DescriptionLength
	if lacksDescription(record) {
		size += int(record.GetOrderBytes())
	}
	return size
}

// scanIndex returns up to limit entries of the facets or the candidates that follow a page token, newest first.
func (l *listing) scanIndex(ctx context.Context, token string, limit int) ([]store.Record, error) {
	all, err := l.indexRange(allFacet).Resume(token)
	if err != nil {
		return nil, err
	}
	index := slices.DeleteFunc(slices.Clone(l.candidates), func(r store.Record) bool { return !all.Contains(r.Key) })
	for _, facet := range l.facets {
		rest, err := l.indexRange(facet).Resume(token)
		if err != nil {
			return nil, err
		}
		rest.Limit = limit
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
	matching := slices.Clone(records)
	for i, record := range records {
		if !matches(record.GetJob(), l.server.ID, l.req) {
			matching[i] = nil
		}
	}
	err := l.dropHidden(ctx, l.by, matching)
	wanted := make([]bool, len(records))
	for i, record := range matching {
		wanted[i] = record != nil
	}
	return wanted, err
}
