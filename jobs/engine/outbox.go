package engine

import (
	"context"
	"errors"
	"strconv"

	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// Outbox tells the owners of one kind which of their jobs have ended.
//
// The commit that ends an owned job writes an entry in the job's partition. A later change of
// state, such as the one that settles an unknown job, writes the entry again. So does a contradiction
// of a verdict, and its review. An entry stays until it is acknowledged.
//
// A job that v0.1.0 made, or whose record was lost, has no owner and gets no entry. So an owner
// must also read its open jobs now and then.
type Outbox struct {
	store store.Store
	kind  apiv1.JobOwnerKind
}

// OutboxEntry says that an owned job has ended.
type OutboxEntry struct {
	OwnerID string
	Server  fleet.Server
	JobID   string

	stored store.Check // the key and the version that were read
}

// Outbox returns the outbox of one kind of owner.
func (s *Service) Outbox(kind apiv1.JobOwnerKind) Outbox { return Outbox{store: s.Store, kind: kind} }

func outboxPrefix(kind apiv1.JobOwnerKind) string { return "outbox/" + strconv.Itoa(int(kind)) + "/" }

// writeOutboxEntry tells a job's owner, if it has one, that the job has ended. A renewal is not
// told, because it learns the result from the agent's inventory.
func writeOutboxEntry(tx *store.Txn, job *apiv1.Job) {
	owner := job.GetOwner()
	if owner == nil || owner.GetKind() == apiv1.JobOwnerKind_JOB_OWNER_KIND_RENEWAL {
		return
	}
	tx.Save(outboxPrefix(owner.GetKind())+job.GetId(), &recordv1.OutboxEntry{
		OwnerId: owner.GetId(), TenantId: job.GetTenantId(), ServerId: job.GetServerId(), JobId: job.GetId(),
	})
	tx.Hint(outboxPrefix(owner.GetKind()), nil)
}

// Topic is hinted in a partition that has a new entry. It is for a cluster.Worker's Topics.
func (o Outbox) Topic() string { return outboxPrefix(o.kind) }

// Read returns a page of one partition's entries, and reports whether there may be more.
// It returns the same entries again until they are acknowledged.
func (o Outbox) Read(ctx context.Context, p store.Partition) (entries []OutboxEntry, more bool, err error) {
	records, err := o.store.Scan(ctx, p, store.Range{Prefix: outboxPrefix(o.kind), Limit: paging.PageSize})
	if err != nil {
		return nil, false, err
	}
	for _, r := range records {
		entry := new(recordv1.OutboxEntry)
		if err := store.Decode(r, entry); err != nil {
			return nil, false, err
		}
		entries = append(entries, OutboxEntry{
			OwnerID: entry.GetOwnerId(),
			Server:  fleet.Server{TenantID: entry.GetTenantId(), ID: entry.GetServerId()},
			JobID:   entry.GetJobId(),
			stored:  store.Check{Key: r.Key, Version: r.Version},
		})
	}
	return entries, len(records) == paging.PageSize, nil
}

// Ack deletes entries that Read returned for a partition. If one has been written again since it was
// read, they all stay, so that the owner learns of the later change too. That write has hinted the Topic.
func (o Outbox) Ack(ctx context.Context, p store.Partition, entries ...OutboxEntry) error {
	if len(entries) == 0 {
		return nil
	}
	commit := store.Commit{ID: store.NewVersion(), Partition: p}
	for _, e := range entries {
		commit.Checks = append(commit.Checks, e.stored)
		commit.Writes = append(commit.Writes, store.Write{Key: e.stored.Key, Delete: true})
	}
	if err := o.store.Commit(ctx, commit); !errors.Is(err, store.ErrConflict) {
		return err
	}
	return nil
}
