package fleet

import (
	"context"
	"slices"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// ListProblems lists a page of the open problems, by server ID. It reads only the agents that have one.
func (d *Directory) ListProblems(ctx context.Context, c Caller, req *apiv1.ListProblemsRequest) (*apiv1.ListProblemsResponse, error) {
	wanted, err := selector.Parse(req.GetSelector())
	if err != nil {
		return nil, err
	}
	size := paging.Size(req.GetPageSize())
	all := store.Range{Prefix: problemsOf(c.TenantID), Limit: max(size+1, paging.DefaultPageSize)}
	page := &apiv1.ListProblemsResponse{NextPageToken: req.GetPageToken()}
	for seen := 0; seen < scanBudget; seen += all.Limit {
		rest, err := all.Resume(page.NextPageToken)
		if err != nil {
			return nil, err
		}
		entries, err := store.ScanAcross(ctx, d.store, rest)
		if err != nil {
			return nil, err
		}
		ids := make([]string, len(entries))
		for i, entry := range entries {
			ids[i] = serverOfProblemKey(c.TenantID, entry.Key)
		}
		agents, err := d.Records(ctx, c.TenantID, slices.Compact(slices.Clone(ids)))
		if err != nil {
			return nil, err
		}
		for i, entry := range entries {
			r := agents[ids[i]]
			if p := problemAt(r, entry.Key); p != nil && c.sees(r) && wanted.Matches(Labels(r.GetAgent())) {
				if len(page.Problems) == size {
					return page, nil
				}
				p.ServerId, p.ServerName = ids[i], r.GetAgent().GetName()
				page.Problems = append(page.Problems, p)
			}
			page.NextPageToken = all.PageToken(entry.Key)
		}
		if len(entries) < all.Limit {
			page.NextPageToken = ""
			break
		}
	}
	return page, nil
}

// problemAt returns the problem of an index entry, or nil if it has cleared since the entry was read.
func problemAt(r *recordv1.Agent, key string) *apiv1.Problem {
	for _, p := range r.GetAgent().GetProblems() {
		if serverOf(r).problemKey(p) == key {
			return p
		}
	}
	return nil
}
