package engine

import (
	"context"
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
)

// errPrefixTooShort means that more than PrefixScan jobs, of any tenant, have IDs with a prefix.
var errPrefixTooShort = errors.New("too many jobs would have to be read")

// ResolveID returns the ID of the one job that a prefix names. Transient jobs, and those that the caller
// may not see, do not count. Any text that is not a prefix is returned as it is, with no call of the store.
func (r *Reader) ResolveID(ctx context.Context, p access.Principal, text string) (string, error) {
	prefix, isPrefix := idprefix.Parse(text)
	if !isPrefix {
		return text, nil
	}
	records, err := r.withIDPrefix(ctx, p.TenantID, prefix)
	if errors.Is(err, errPrefixTooShort) {
		return "", fault.New(fault.InvalidArgs, "%w to find the one whose ID begins with %s; give more of the ID", err, prefix)
	}
	if err != nil {
		return "", err
	}
	if err := r.dropHidden(ctx, p, records); err != nil {
		return "", err
	}
	var matches []string
	for _, record := range records {
		if record != nil {
			matches = append(matches, record.GetJob().GetId())
		}
	}
	if len(matches) == 0 {
		return "", remedy.NoSuchJob.Of(fault.New(fault.NotFound,
			"there is no job whose ID begins with %s, or it is past its retention", prefix))
	}
	return idprefix.Unique("job", prefix, matches)
}

// withIDPrefix returns a tenant's listed jobs whose IDs begin with a prefix, or equal it. They are all
// in one partition, because an ID begins with its shard.
func (r *Reader) withIDPrefix(ctx context.Context, tenantID, prefix string) ([]*recordv1.Job, error) {
	_, partition, err := parseJobID(prefix + uuid.Nil.String()[len(prefix):])
	if err != nil {
		return nil, err
	}
	var records []*recordv1.Job
	scanned := 0
	for stored, err := range store.All(ctx, r.store, partition, store.Range{Prefix: jobKey(prefix), Limit: paging.PageSize}) {
		if err != nil {
			return nil, err
		}
		scanned++
		if scanned > PrefixScan {
			return nil, errPrefixTooShort
		}
		record := new(recordv1.Job)
		if err := store.Decode(stored, record); err != nil {
			return nil, err
		}
		records = append(records, record)
	}
	return slices.DeleteFunc(records, func(record *recordv1.Job) bool {
		return record.GetTransient() || record.GetJob().GetTenantId() != tenantID
	}), nil
}
