package engine

import (
	"context"
	"iter"
	"slices"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing"
)

// Reader reads jobs and waits for them. It changes nothing, and is safe for concurrent use.
type Reader struct {
	store store.Store
	fleet *fleet.Directory
	// queues is used only to watch jobs.
	queues *queueSet
	// upgrade says whether the index by state can be trusted.
	upgrade *upgrade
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
// shownTo before anything of it goes to the caller. id may be a prefix.
func (r *Reader) find(ctx context.Context, p access.Principal, id string) (*recordv1.Job, error) {
	id, err := r.ResolveID(ctx, p, id)
	if err != nil {
		return nil, err
	}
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

// Records reads a few jobs with their results, which may be large. It checks no permission.
// A record may lack its order. The record of a job that does not exist is empty.
func (r *Reader) Records(ctx context.Context, ids []string) ([]*recordv1.Job, error) {
	records, err := r.states(ctx, ids)
	if err != nil {
		return nil, err
	}
	return records, addResults(ctx, r.store, records)
}

// States is Records without large results, for a caller that needs only the jobs' states, summaries and errors.
func (r *Reader) States(ctx context.Context, ids []string) ([]*recordv1.Job, error) {
	return r.states(ctx, ids)
}

// states is Records without any of the parts that a job keeps apart.
func (r *Reader) states(ctx context.Context, ids []string) ([]*recordv1.Job, error) {
	addresses := make([]store.Address, len(ids))
	for i, text := range ids {
		id, p, err := parseJobID(text)
		if err != nil {
			return nil, err
		}
		addresses[i] = store.Address{Partition: p, Key: jobKey(id)}
	}
	stored, err := store.GetAcross(ctx, r.store, addresses)
	if err != nil {
		return nil, err
	}
	records := make([]*recordv1.Job, len(ids))
	for i := range stored {
		records[i] = new(recordv1.Job)
		if err := store.Decode(stored[i], records[i]); err != nil {
			return nil, err
		}
		upgradeCopy(records[i])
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
	agent, err := r.fleet.RecordEvenExpected(ctx, server.TenantID, server.ID)
	return err == nil && maySee(p, agent), err
}

// maySee takes an agent of the principal's own tenant. It works out the labels only if they matter.
func maySee(p access.Principal, agent *recordv1.Agent) bool {
	return !p.Restricted() || fleet.Matches(p.Selector, agent.GetAgent())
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

// outputsAtOnce is how many jobs' results and outputs GetEach reads at the same time.
const outputsAtOnce = 32

// GetEach yields what Get returns for each of many jobs, in their order and without args. It yields nil for
// a job that does not exist, or that the caller may not see. It reads all the jobs' states in one round trip,
// and their results and outputs only a little ahead of the caller.
func (r *Reader) GetEach(ctx context.Context, p access.Principal, ids []string) iter.Seq2[*apiv1.Job, error] {
	return func(yield func(*apiv1.Job, error) bool) {
		records, err := r.visibleStates(ctx, p, ids)
		if err != nil {
			yield(nil, err)
			return
		}
		for some := range slices.Chunk(records, outputsAtOnce) {
			described := make([]*apiv1.Job, len(some))
			var reads errgroup.Group
			for i, record := range some {
				if record != nil {
					reads.Go(func() (err error) {
						described[i], err = r.describeWithoutArgs(ctx, p, record)
						return err
					})
				}
			}
			if err := reads.Wait(); err != nil {
				yield(nil, err)
				return
			}
			for _, job := range described {
				if !yield(job, nil) {
					return
				}
			}
		}
	}
}

// visibleStates is states, with nil for each job that does not exist or that the principal may not see.
func (r *Reader) visibleStates(ctx context.Context, p access.Principal, ids []string) ([]*recordv1.Job, error) {
	records, err := r.states(ctx, ids)
	if err != nil {
		return nil, err
	}
	return records, r.dropHidden(ctx, p, records)
}

// dropHidden replaces with nil each record that is empty, or whose job the principal may not see.
func (r *Reader) dropHidden(ctx context.Context, p access.Principal, records []*recordv1.Job) error {
	var serverIDs []string
	for i, record := range records {
		if server := serverOf(record); record.GetJob() == nil || server.TenantID != p.TenantID {
			records[i] = nil
		} else {
			serverIDs = append(serverIDs, server.ID)
		}
	}
	if !p.Restricted() || len(serverIDs) == 0 {
		return nil
	}
	agents, err := r.fleet.RecordsEvenExpected(ctx, p.TenantID, sortedSet(serverIDs))
	for i, record := range records {
		if agent := agents[serverOf(record).ID]; agent == nil || !maySee(p, agent) {
			records[i] = nil
		}
	}
	return err
}

// describeWithoutArgs describes a job from its state, which it may change. It reads the job's order only if
// mayReadOutput needs that.
func (r *Reader) describeWithoutArgs(ctx context.Context, p access.Principal, state *recordv1.Job) (*apiv1.Job, error) {
	if !state.GetJob().GetResult().GetReplayed() {
		state.Order, state.OrderBytes = nil, 0
	}
	record, err := withParts(ctx, r.store, state)
	if err != nil {
		return nil, err
	}
	job, err := r.describeWithOutput(ctx, p, record)
	if err != nil {
		return nil, err
	}
	job.Args = nil
	return job, nil
}

// describe makes a caller's own copy of a job, with its args.
func describe(record *recordv1.Job) (*apiv1.Job, error) {
	job := proto.CloneOf(record.GetJob())
	job.Description = "" // only a list has it, in place of the args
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
