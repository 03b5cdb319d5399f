package engine

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// listBudget is how many jobs one page may pass over before it ends short.
const listBudget = 5000

// read returns a job of any tenant.
func (s *Service) read(ctx context.Context, id string) (*recordv1.Job, error) {
	id, p, err := locate(id)
	if err != nil {
		return nil, err
	}
	record := new(recordv1.Job)
	found, err := store.Load(ctx, s.Store, p, jobKey(id), record)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, noSuchJob(id)
	}
	return record, nil
}

// Record returns a job as it is stored. To a caller who may not see it, it does
// not exist.
func (s *Service) Record(ctx context.Context, p access.Principal, id string) (*recordv1.Job, error) {
	record, err := s.read(ctx, id)
	if err != nil {
		return nil, err
	}
	visible, err := s.visible(ctx, p, serverOf(record))
	if err != nil {
		return nil, err
	}
	if !visible {
		return nil, noSuchJob(record.GetJob().GetId())
	}
	return record, nil
}

func (s *Service) visible(ctx context.Context, p access.Principal, server fleet.Server) (bool, error) {
	if server.TenantID != p.TenantID || !p.Restricted() {
		return server.TenantID == p.TenantID, nil
	}
	agent, err := s.Fleet.Record(ctx, server.TenantID, server.ID)
	return err == nil && p.MaySee(fleet.Labels(agent.GetAgent())), err
}

// HasJobs reports whether any job of a server is still stored.
func (s *Service) HasJobs(ctx context.Context, server fleet.Server) (bool, error) {
	listed, err := s.Store.Scan(ctx, server.Partition(), store.Range{Prefix: listPrefix(server.TenantID, server.ID), Limit: 1})
	return len(listed) > 0, err
}

// Get describes a job, with its args and output.
func (s *Service) Get(ctx context.Context, p access.Principal, id string) (*apiv1.Job, error) {
	record, err := s.Record(ctx, p, id)
	if err != nil {
		return nil, err
	}
	return s.describe(ctx, record, true)
}

// describe makes a caller's own copy of a job, with its args.
func (s *Service) describe(ctx context.Context, record *recordv1.Job, withOutput bool) (*apiv1.Job, error) {
	job := proto.CloneOf(record.GetJob())
	order, err := signing.ReadOrder(record.GetOrder())
	if err != nil {
		return nil, err
	}
	// A number too large for a Struct leaves the args out; the order still has them.
	if job.Args = new(structpb.Struct); order.GetArgsJson() != "{}" && job.Args.UnmarshalJSON([]byte(order.GetArgsJson())) != nil {
		job.Args = nil
	}
	if job.GetResult() == nil {
		return job, nil
	}
	if job.Result.OutputExpired = record.GetOutputExpired(); !withOutput || record.GetOutputChunks() == 0 || record.GetOutputExpired() {
		return job, nil
	}
	var text strings.Builder
	_, err = s.eachChunk(ctx, record, 0, func(chunk *apiv1.OutputChunk) error {
		if n := chunk.GetSkippedBytes(); n > 0 {
			fmt.Fprintf(&text, "\n[… %d bytes of output left out …]\n", n)
		}
		text.Write(chunk.GetData())
		return nil
	})
	job.Result.Output = strings.ToValidUTF8(text.String(), "\uFFFD")
	return job, err
}

// eachChunk passes on a job's output after a chunk, and returns the last one's number.
func (s *Service) eachChunk(ctx context.Context, record *recordv1.Job, after uint64, fn func(*apiv1.OutputChunk) error) (uint64, error) {
	prefix := outputPrefix(record.GetJob().GetId())
	r := store.Range{Prefix: prefix, After: prefix + store.Number(after), Limit: paging.PageSize}
	for stored, err := range store.All(ctx, s.Store, serverOf(record).Partition(), r) {
		chunk := new(apiv1.OutputChunk)
		if err == nil {
			err = store.Decode(stored, chunk)
		}
		if err == nil {
			err = fn(chunk)
		}
		if err != nil {
			return after, err
		}
		after = chunk.GetSeq()
	}
	return after, nil
}

// Output reads a page of what a job has printed so far.
func (s *Service) Output(ctx context.Context, p access.Principal, req *apiv1.GetJobOutputRequest) (*apiv1.GetJobOutputResponse, error) {
	record, err := s.Record(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	page := &apiv1.GetJobOutputResponse{Expired: record.GetOutputExpired()}
	if page.GetExpired() {
		return page, nil
	}
	size := paging.Size(req.GetPageSize())
	r, err := store.Range{Prefix: outputPrefix(record.GetJob().GetId()), Limit: size + 1}.Resume(req.GetPageToken())
	if err != nil {
		return nil, err
	}
	chunks, err := s.Store.Scan(ctx, serverOf(record).Partition(), r)
	if err != nil {
		return nil, err
	}
	if len(chunks) > size {
		chunks, page.NextPageToken = chunks[:size], r.PageToken(chunks[size-1].Key)
	}
	for _, stored := range chunks {
		chunk := new(apiv1.OutputChunk)
		if err := store.Decode(stored, chunk); err != nil {
			return nil, err
		}
		page.Chunks = append(page.Chunks, chunk)
	}
	return page, nil
}

// List lists a page of jobs, newest first. It walks the narrowest index that the
// filters allow, and applies the rest to the jobs that it finds there.
func (s *Service) List(ctx context.Context, p access.Principal, req *apiv1.ListJobsRequest) (*apiv1.ListJobsResponse, error) {
	facet, serverID := allFacet, ""
	if req.GetServerId() != "" {
		var err error
		if serverID, err = s.Fleet.ServerID(ctx, Caller(p), req.GetServerId()); err != nil {
			return nil, err
		}
		facet = serverID
	}
	// The same pair for every page, or the tokens would not fit.
	least := ""
	for key, value := range req.GetMetadata() {
		if least == "" || key < least {
			least, facet = key, metadataFacet(key, value)
		}
	}
	size := paging.Size(req.GetPageSize())
	all := store.Range{Prefix: listPrefix(p.TenantID, facet), Reverse: true, Limit: max(size+1, paging.DefaultPageSize)}
	page, bytes := &apiv1.ListJobsResponse{NextPageToken: req.GetPageToken()}, 0
	seeable := map[fleet.Server]bool{}
	for seen := 0; seen < listBudget; seen += all.Limit {
		r, err := all.Resume(page.GetNextPageToken())
		if err != nil {
			return nil, err
		}
		index, err := store.ScanAcross(ctx, s.Store, r)
		if err != nil {
			return nil, err
		}
		records, err := s.readIndexed(ctx, index)
		if err != nil {
			return nil, err
		}
		for i, record := range records {
			if len(page.Jobs) == size || bytes > paging.PageBytes-wirelimit.OutcomeBytes {
				return page, nil
			}
			page.NextPageToken = all.PageToken(index[i].Key)
			job, server := record.GetJob(), serverOf(record)
			if !matches(job, req) || serverID != "" && server.ID != serverID {
				continue
			}
			if _, known := seeable[server]; !known {
				if seeable[server], err = s.visible(ctx, p, server); err != nil {
					return nil, err
				}
			}
			if seeable[server] {
				page.Jobs, bytes = append(page.Jobs, job), bytes+proto.Size(job)
			}
		}
		if len(index) < all.Limit {
			page.NextPageToken = ""
			break
		}
	}
	return page, nil
}

func matches(job *apiv1.Job, req *apiv1.ListJobsRequest) bool {
	for key, want := range req.GetMetadata() {
		if value, ok := job.GetMetadata()[key]; !ok || value != want {
			return false
		}
	}
	return job != nil && (req.GetType() == "" || strings.EqualFold(req.GetType(), job.GetType())) &&
		(len(req.GetStates()) == 0 || slices.Contains(req.GetStates(), job.GetState()))
}

// readIndexed reads the jobs that index entries name, in their order. One that has
// just been dropped is empty.
func (s *Service) readIndexed(ctx context.Context, index []store.Record) ([]*recordv1.Job, error) {
	ids := make([]string, len(index))
	for i, r := range index {
		_, ids[i] = splitIndexKey(r.Key)
	}
	return s.Records(ctx, ids)
}

// Records reads many jobs as they are stored, whoever's they are. One that does
// not exist is empty.
func (s *Service) Records(ctx context.Context, ids []string) ([]*recordv1.Job, error) {
	var keys [store.Partitions][]string
	var places [store.Partitions][]int
	records := make([]*recordv1.Job, len(ids))
	for i, text := range ids {
		id, p, err := locate(text)
		if err != nil {
			return nil, err
		}
		keys[p], places[p], records[i] = append(keys[p], jobKey(id)), append(places[p], i), new(recordv1.Job)
	}
	for p := range store.Partition(store.Partitions) {
		if len(keys[p]) == 0 {
			continue
		}
		stored, err := s.Store.Get(ctx, p, keys[p]...)
		if err != nil {
			return nil, err
		}
		for i, r := range stored {
			if err := store.Decode(r, records[places[p][i]]); err != nil {
				return nil, err
			}
		}
	}
	return records, nil
}
