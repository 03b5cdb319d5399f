package engine

import (
	"context"
	"regexp"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// EnqueueOwned is Enqueue for a job that a batch, a roll-out or a renewal makes. A batch or a
// roll-out learns of the job's end from its Outbox. A repeat leaves the job's owner as it is.
func (s *Service) EnqueueOwned(
	ctx context.Context, p access.Principal, owner *apiv1.JobOwner, req *apiv1.EnqueueJobRequest,
) (*apiv1.Job, error) {
	record, err := s.submit(ctx, &submission{by: p, owner: owner}, req)
	if err != nil {
		return nil, err
	}
	return s.describeWithOutput(ctx, p, record)
}

// Withdrawal is an owner's request to cancel one of its jobs.
type Withdrawal struct {
	Owner *apiv1.JobOwner
	JobID string
	// Cause is stored in the job's record, for programs. Reason is for people.
	Cause  recordv1.CancelCause
	Reason string
}

// Withdraw cancels a job for its owner, and returns the job's record, which must not be changed.
// The principal needs no right to the job's command. Withdraw also accepts a job that has no
// owner, because v0.1.0 stored none. The caller must have checked that it made such a job.
func (s *Service) Withdraw(ctx context.Context, p access.Principal, w Withdrawal) (*recordv1.Job, error) {
	record, err := s.Record(ctx, p, w.JobID)
	if err != nil {
		return nil, err
	}
	if owner := record.GetJob().GetOwner(); owner != nil && !proto.Equal(owner, w.Owner) {
		return nil, fault.New(fault.Forbidden, "job %s has another owner, so it was not withdrawn", w.JobID)
	}
	return s.applyAs(store.WithReserve(ctx), p, record, func(*txn) lifecycle.Event {
		return lifecycle.Cancel{By: p.Actor(), Reason: w.Reason, Cause: w.Cause}
	})
}

// uuidV8 matches a UUID of version 8. Ordinary UUID libraries make other versions.
const uuidV8 = `[0-9a-f]{8}-[0-9a-f]{4}-8[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}`

// reservedKey matches exactly the idempotency keys that owners make. A caller's key that only
// begins like one, such as "batch/7", cannot collide with them and is allowed.
var reservedKey = regexp.MustCompile(
	`^(?:(?:batch/|rollout-)` + uuidV8 + `|auto_renew/SSL_(?:ISSUE|APPLY)/[0-9a-f]{32}/[0-9]+)$`)

// NewRolloutKey returns a random idempotency key that no caller can use.
func NewRolloutKey() string {
	id := uuid.New()
	id[6] = id[6]&0x0f | 0x80 // version 8
	return "rollout-" + id.String()
}

// checkKeyIsFree refuses a reserved idempotency key that the holder of an API key has chosen.
func checkKeyIsFree(p access.Principal, owner *apiv1.JobOwner, key string) error {
	if p.KeyID == "" || !reservedKey.MatchString(key) {
		return nil
	}
	// A signed batch takes its keys from its caller, so a batch may use only its own reserved key.
	if owner != nil && (owner.GetKind() != apiv1.JobOwnerKind_JOB_OWNER_KIND_BATCH || key == "batch/"+owner.GetId()) {
		return nil
	}
	return fault.Field("idempotency_key",
		"%q has a form that is reserved for the jobs of batches, roll-outs and certificate renewals; use another key",
		key)
}
