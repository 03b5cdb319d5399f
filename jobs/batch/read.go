package batch

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/notify"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// GetBatch describes a batch, with the first page of its targets and their jobs.
func (s *Service) GetBatch(ctx context.Context, p access.Principal, req *apiv1.GetBatchRequest) (*apiv1.Batch, error) {
	h, err := s.find(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	return s.describe(ctx, p, h)
}

// shownTo returns a caller's own copy of a batch, without its args, targets and jobs.
func (h header) shownTo(p access.Principal) *apiv1.Batch {
	b := proto.CloneOf(h.batch())
	b.Withheld = !p.MayReadOutputOf(b.GetOrderedBy())
	if b.GetWithheld() {
		b.Description = ""
	}
	return b
}

// addDescription describes a batch that v0.1.0 stored without a description.
func (s *Service) addDescription(ctx context.Context, h header) error {
	if h.record.GetGeneration() != "" {
		return nil
	}
	stored := new(recordv1.BatchRequest)
	if err := s.read(ctx, h.ref, h.requestKey(), stored); err != nil && !isLost(err) {
		return err
	}
	h.batch().Description = engine.Description(h.batch().GetType(), stored.GetPublicArgsJson())
	return nil
}

func (s *Service) describe(ctx context.Context, p access.Principal, h header) (*apiv1.Batch, error) {
	if err := s.addDescription(ctx, h); err != nil {
		return nil, err
	}
	b, stored := h.shownTo(p), new(recordv1.BatchRequest)
	if err := s.read(ctx, h.ref, h.requestKey(), stored); err != nil {
		return nil, err
	}
	// The args are left out if a Struct cannot hold them, or if they would leave too little room
	// for the jobs. Each job's own record has them.
	args := new(structpb.Struct)
	fit := args.UnmarshalJSON([]byte(stored.GetPublicArgsJson())) == nil && proto.Size(args) <= paging.PageBytes/4
	if fit && !b.GetWithheld() {
		b.Args = args
	}
	page, err := s.page(ctx, p, h, &apiv1.ListBatchTargetsRequest{PageSize: paging.PageSize}, paging.PageBytes-proto.Size(b))
	if err != nil {
		return nil, err
	}
	b.Targets, b.Jobs, b.NextPageToken = page.GetTargets(), page.GetJobs(), page.GetNextPageToken()
	return b, nil
}

// ListBatchTargets lists a page of targets and their jobs.
func (s *Service) ListBatchTargets(
	ctx context.Context, p access.Principal, req *apiv1.ListBatchTargetsRequest,
) (*apiv1.ListBatchTargetsResponse, error) {
	h, err := s.find(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	return s.page(ctx, p, h, req, paging.PageBytes)
}

// page returns targets and their jobs, up to about maxBytes. Its token is the position of the next target.
func (s *Service) page(
	ctx context.Context, p access.Principal, h header, req *apiv1.ListBatchTargetsRequest, maxBytes int,
) (*apiv1.ListBatchTargetsResponse, error) {
	first, err := strconv.ParseUint(cmp.Or(req.GetPageToken(), "0"), 10, 30)
	if err != nil {
		return nil, fault.Field("page_token", "is not one that this gateway gave; pass next_page_token unchanged")
	}
	page := new(apiv1.ListBatchTargetsResponse)
	budget := paging.Budget{Items: paging.Size(req.GetPageSize()), Bytes: maxBytes}
	total := h.plan().Total
	stride := budget.Items + 1
	if len(req.GetStates()) > 0 {
		stride = max(stride, s.chunk)
	}
	// One more target than fits is read, because its position is the next page's token.
	var targets []target
	for from := int(first); from < total && len(targets) <= budget.Items; from += stride {
		some, err := s.targets(ctx, h, from, min(from+stride, total))
		if err != nil {
			return nil, err
		}
		for _, t := range some {
			wanted := len(req.GetStates()) == 0 || slices.Contains(req.GetStates(), h.shown(t).GetState())
			if wanted && len(targets) <= budget.Items {
				targets = append(targets, t)
			}
		}
	}
	nextJob, stop := iter.Pull2(s.Jobs.GetEach(ctx, p, jobIDs(targets)))
	defer stop()
	for _, stored := range targets {
		t := h.shown(stored)
		var job *apiv1.Job // stays nil if it has not been enqueued, or is past its retention
		if t.GetJobId() != "" {
			found, err, _ := nextJob()
			if err != nil {
				return nil, err
			}
			if h.owns(found) {
				job = found
			}
		}
		withheld := job.GetWithheld() || !p.MayReadOutputOf(h.batch().GetOrderedBy())
		if withheld && (t.GetState() == targetFailed || t.GetState() == targetUnknown) {
			t.Reason = access.Withhold(t.GetReason()) // it is the job's error or summary
		}
		if !budget.Take(proto.Size(t) + proto.Size(job)) {
			page.NextPageToken = strconv.Itoa(stored.position)
			break
		}
		page.Targets = append(page.Targets, t)
		if job != nil {
			page.Jobs = append(page.Jobs, job)
		}
	}
	return page, nil
}

// ListBatches lists a page of batches, newest first.
func (s *Service) ListBatches(
	ctx context.Context, p access.Principal, req *apiv1.ListBatchesRequest,
) (*apiv1.ListBatchesResponse, error) {
	prefix := strings.ToLower(req.GetIdPrefix())
	if _, isPrefix := idprefix.Parse(prefix); isPrefix || len(prefix) == idLength {
		return s.listByPrefix(ctx, p, req, prefix)
	}
	r := store.Range{Prefix: listPrefix + p.TenantID + "/", Reverse: true}
	index, next, err := store.Page(ctx, s.Store, store.PartitionOf(p.TenantID), r, paging.PageSize, req.GetPageToken())
	if err != nil {
		return nil, err
	}
	page := &apiv1.ListBatchesResponse{NextPageToken: next}
	budget := paging.NewBudget(req.GetPageSize())
	for i, entry := range index {
		id := refOfKey(entry.Key).id
		if !strings.HasPrefix(id, prefix) {
			continue
		}
		h, err := s.find(ctx, p, id)
		if isLost(err) {
			continue
		} else if err != nil {
			return nil, err
		}
		if !h.isIn(req.GetStates()) {
			continue
		}
		if err := s.addDescription(ctx, h); err != nil {
			return nil, err
		}
		if !budget.Take(proto.Size(h.batch())) {
			page.NextPageToken = r.PageToken(index[i-1].Key)
			break
		}
		page.Batches = append(page.Batches, h.shownTo(p))
	}
	return page, nil
}

// listByPrefix finds the few batches with a prefix of their ID, without a walk through the whole list. Its token is
// the list key of the next batch.
func (s *Service) listByPrefix(
	ctx context.Context, p access.Principal, req *apiv1.ListBatchesRequest, prefix string,
) (*apiv1.ListBatchesResponse, error) {
	matches, err := s.withPrefix(ctx, p, prefix)
	if err != nil {
		return nil, err
	}
	page, budget := new(apiv1.ListBatchesResponse), paging.NewBudget(req.GetPageSize())
	for _, h := range matches {
		if !h.isIn(req.GetStates()) || req.GetPageToken() != "" && h.listKey() > req.GetPageToken() {
			continue
		}
		if err := s.addDescription(ctx, h); err != nil {
			return nil, err
		}
		if !budget.Take(proto.Size(h.batch())) {
			page.NextPageToken = h.listKey()
			break
		}
		page.Batches = append(page.Batches, h.shownTo(p))
	}
	return page, nil
}

// isIn reports whether a batch passes a filter of states. Every batch passes an empty one.
func (h header) isIn(states []apiv1.BatchState) bool {
	return len(states) == 0 || slices.Contains(states, h.state())
}

// WatchBatch sends a batch as it is and as it changes, until it has ended.
func (s *Service) WatchBatch(
	ctx context.Context, p access.Principal, req *apiv1.WatchBatchRequest, send func(*apiv1.Batch) error,
) error {
	at, err := s.find(ctx, p, req.GetId())
	if err != nil {
		return err
	}
	changed := notify.New()
	defer s.Store.Subscribe(at.partition(), at.key(), func(store.Wake) { changed.Notify() })()
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	var sent *apiv1.Batch
	for {
		h, err := s.find(ctx, p, at.id)
		if err != nil {
			return err
		}
		if h.ended() {
			whole, err := s.describe(ctx, p, h)
			if err != nil {
				return err
			}
			return send(whole)
		}
		if !proto.Equal(sent, h.batch()) {
			sent = h.batch()
			if err := send(h.shownTo(p)); err != nil {
				return err
			}
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-changed:
		case <-poll.C:
		}
	}
}
