package engine

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// listScanLimit is how many jobs one call of List looks at. After that it returns a short page.
const listScanLimit = 5000

// Reader reads jobs and waits for them. It changes nothing, and is safe for concurrent use.
type Reader struct {
	store store.Store
	fleet *fleet.Directory
	// queues is used only to watch jobs.
	queues *queueSet
}

// readJob returns a job of any tenant.
func readJob(ctx context.Context, s store.Store, id string) (*recordv1.Job, error) {
	id, p, err := parseJobID(id)
	if err != nil {
		return nil, err
	}
	record := new(recordv1.Job)
	found, err := store.Load(ctx, s, p, jobKey(id), record)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, noSuchJob(id)
	}
	return record, nil
}

// Record returns a job as it is stored. A job that the caller may not see is ERR_NOT_FOUND, and one
// whose args and output are withheld from the caller is ERR_FORBIDDEN.
func (r *Reader) Record(ctx context.Context, p access.Principal, id string) (*recordv1.Job, error) {
	record, err := r.find(ctx, p, id)
	if err == nil && !mayReadOutput(p, record) {
		return nil, p.WithheldError("all but the state of job " + record.GetJob().GetId())
	}
	return record, err
}

// find is Record, and also returns a job whose args and output are withheld. Pass the record through
// shownTo before anything of it goes to the caller.
func (r *Reader) find(ctx context.Context, p access.Principal, id string) (*recordv1.Job, error) {
	record, err := readJob(ctx, r.store, id)
	if err != nil {
		return nil, err
	}
	visible, err := r.visible(ctx, p, serverOf(record))
	if err != nil {
		return nil, err
	}
	if !visible {
		return nil, noSuchJob(record.GetJob().GetId())
	}
	return record, nil
}

// Records reads many jobs as they are stored, and checks no permission. The record of a job that
// does not exist is empty.
func (r *Reader) Records(ctx context.Context, ids []string) ([]*recordv1.Job, error) {
	var keys [store.Partitions][]string
	var targets [store.Partitions][]*recordv1.Job
	records := make([]*recordv1.Job, len(ids))
	for i, text := range ids {
		id, p, err := parseJobID(text)
		if err != nil {
			return nil, err
		}
		records[i] = new(recordv1.Job)
		keys[p] = append(keys[p], jobKey(id))
		targets[p] = append(targets[p], records[i])
	}
	for p := range store.Partition(store.Partitions) {
		if len(keys[p]) == 0 {
			continue
		}
		stored, err := r.store.Get(ctx, p, keys[p]...)
		if err != nil {
			return nil, err
		}
		for i, record := range stored {
			if err := store.Decode(record, targets[p][i]); err != nil {
				return nil, err
			}
		}
	}
	return records, nil
}

// visible reports whether a principal may see a server's jobs.
func (r *Reader) visible(ctx context.Context, p access.Principal, server fleet.Server) (bool, error) {
	if server.TenantID != p.TenantID {
		return false, nil
	}
	if !p.Restricted() {
		return true, nil
	}
	agent, err := r.fleet.Record(ctx, server.TenantID, server.ID)
	return err == nil && maySee(p, agent), err
}

// maySee takes an agent of the principal's own tenant. It works out the labels only if they matter.
func maySee(p access.Principal, agent *recordv1.Agent) bool {
	return !p.Restricted() || p.MaySee(fleet.Labels(agent.GetAgent()))
}

// HasJobs reports whether any job of a server is still stored.
func (r *Reader) HasJobs(ctx context.Context, server fleet.Server) (bool, error) {
	first := store.Range{Prefix: listPrefix(server.TenantID, server.ID), Limit: 1}
	listed, err := r.store.Scan(ctx, server.Partition(), first)
	return len(listed) > 0, err
}

// Get describes a job, with its args and output.
func (r *Reader) Get(ctx context.Context, p access.Principal, id string) (*apiv1.Job, error) {
	record, err := r.find(ctx, p, id)
	if err != nil {
		return nil, err
	}
	return r.describeWithOutput(ctx, p, record)
}

// describe makes a caller's own copy of a job, with its args.
func describe(record *recordv1.Job) (*apiv1.Job, error) {
	job := proto.CloneOf(record.GetJob())
	order, err := signing.ReadOrder(record.GetOrder())
	if err != nil {
		return nil, err
	}
	job.Args = new(structpb.Struct)
	if args := order.GetArgsJson(); args != "{}" && job.Args.UnmarshalJSON([]byte(args)) != nil {
		job.Args = nil // they hold a number too large for a Struct; the order still has them
	}
	if job.GetResult() != nil {
		job.Result.OutputExpired = record.GetOutputExpired()
	}
	return job, nil
}

// describeWithOutput describes a job as a principal may see it, with the output in its result if it has one.
func (r *Reader) describeWithOutput(ctx context.Context, p access.Principal, record *recordv1.Job) (*apiv1.Job, error) {
	record = shownTo(p, record)
	job, err := describe(record)
	if err != nil || job.GetResult() == nil || record.GetOutputChunks() == 0 {
		return job, err
	}
	var text strings.Builder
	cursor := outputCursor{store: r.store}
	err = cursor.advance(ctx, record, func(chunk *apiv1.OutputChunk) error {
		if n := chunk.GetSkippedBytes(); n > 0 {
			fmt.Fprintf(&text, "\n[… %d bytes of output left out …]\n", n)
		}
		text.Write(chunk.GetData())
		return nil
	})
	job.Result.Output = strings.ToValidUTF8(text.String(), "\uFFFD")
	return job, err
}

// outputCursor reads one job's output as it grows.
type outputCursor struct {
	store store.Store
	// after is the sequence number of the last chunk that was read.
	after uint64
	// chunks is how many chunks the job had at the last read.
	chunks uint32
}

// advance calls fn with each chunk that the job has printed since the last call.
func (c *outputCursor) advance(ctx context.Context, record *recordv1.Job, fn func(*apiv1.OutputChunk) error) error {
	if record.GetOutputChunks() == c.chunks || record.GetOutputExpired() {
		return nil
	}
	c.chunks = record.GetOutputChunks()
	prefix := outputPrefix(record.GetJob().GetId())
	unread := store.Range{Prefix: prefix, After: prefix + store.Number(c.after), Limit: paging.PageSize}
	for stored, err := range store.All(ctx, c.store, serverOf(record).Partition(), unread) {
		if err != nil {
			return err
		}
		chunk := new(apiv1.OutputChunk)
		if err := store.Decode(stored, chunk); err != nil {
			return err
		}
		if err := fn(chunk); err != nil {
			return err
		}
		c.after = chunk.GetSeq()
	}
	return nil
}

// Output reads a page of what a job has printed so far.
func (r *Reader) Output(
	ctx context.Context, p access.Principal, req *apiv1.GetJobOutputRequest,
) (*apiv1.GetJobOutputResponse, error) {
	record, err := r.Record(ctx, p, req.GetId())
	if err != nil {
		return nil, err
	}
	if record.GetOutputExpired() {
		return &apiv1.GetJobOutputResponse{Expired: true}, nil
	}
	partition, all := serverOf(record).Partition(), store.Range{Prefix: outputPrefix(record.GetJob().GetId())}
	chunks, next, err := store.Page(ctx, r.store, partition, all, req.GetPageSize(), req.GetPageToken())
	if err != nil {
		return nil, err
	}
	page := &apiv1.GetJobOutputResponse{NextPageToken: next}
	for _, stored := range chunks {
		chunk := new(apiv1.OutputChunk)
		if err := store.Decode(stored, chunk); err != nil {
			return nil, err
		}
		page.Chunks = append(page.Chunks, chunk)
	}
	return page, nil
}

// List lists a page of jobs, newest first. It walks the narrowest index that the filters allow,
// and applies the other filters to the jobs that it finds there.
func (r *Reader) List(
	ctx context.Context, p access.Principal, req *apiv1.ListJobsRequest,
) (*apiv1.ListJobsResponse, error) {
	var serverID string
	if req.GetServerId() != "" {
		var err error
		serverID, err = r.fleet.ServerID(ctx, Caller(p), req.GetServerId())
		if err != nil {
			return nil, err
		}
	}
	budget := paging.NewBudget(req.GetPageSize())
	all := store.Range{
		Prefix:  listPrefix(p.TenantID, narrowestFacet(serverID, req.GetMetadata())),
		Reverse: true,
		Limit:   max(budget.Items+1, paging.DefaultPageSize),
	}
	page := &apiv1.ListJobsResponse{NextPageToken: req.GetPageToken()}
	visible := map[fleet.Server]bool{}
	for scanned := 0; scanned < listScanLimit; scanned += all.Limit {
		rest, err := all.Resume(page.GetNextPageToken())
		if err != nil {
			return nil, err
		}
		index, err := store.ScanAcross(ctx, r.store, rest)
		if err != nil {
			return nil, err
		}
		records, err := r.listedJobs(ctx, p, index)
		if err != nil {
			return nil, err
		}
		for i, record := range records {
			job, server := record.GetJob(), serverOf(record)
			wanted := matches(job, serverID, req)
			if _, known := visible[server]; wanted && !known {
				visible[server], err = r.visible(ctx, p, server)
				if err != nil {
					return nil, err
				}
			}
			wanted = wanted && visible[server]
			if budget.Items == 0 || wanted && !budget.Take(proto.Size(job)) {
				return page, nil
			}
			if wanted {
				page.Jobs = append(page.Jobs, shownTo(p, record).GetJob())
			}
			page.NextPageToken = all.PageToken(index[i].Key)
		}
		if len(index) < all.Limit {
			page.NextPageToken = ""
			break
		}
	}
	return page, nil
}

// narrowestFacet chooses the index that List walks. Of several metadata pairs it always takes the
// one with the lowest key, because a page token fits only one index.
func narrowestFacet(serverID string, metadata map[string]string) string {
	if len(metadata) == 0 {
		return cmp.Or(serverID, allFacet)
	}
	key := slices.Min(slices.Collect(maps.Keys(metadata)))
	return metadataFacet(key, metadata[key])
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
