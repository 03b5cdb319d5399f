package batch

import (
	"context"
	"crypto/sha256"
	"strings"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/idprefix"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The keys of batches, all in the tenant's partition. The first three carry a MAC. SET is a batch's ID and
// its generation; see targetSet.
//
//	batch/TENANT/ID                   recordv1.Batch
//	batch-request/TENANT/ID           recordv1.BatchRequest
//	batch-target/TENANT/SET/POSITION  recordv1.BatchTarget
//	batch-list/TENANT/CREATED/ID      for each batch
//	batch-open/TENANT/ID              for each batch that has not ended
//	batch-ended/TIME/TENANT/ID        for each batch that has ended
//	batch-staged/TIME/TENANT/SET      for each set of targets whose batch has not been created yet
//	batch-discarded/TENANT/SET        for each set of targets that is being deleted
//	batch-guard/TENANT                rewritten by each new batch, so that the limit on open batches holds
const (
	batchPrefix     = "batch/"
	listPrefix      = "batch-list/"
	openPrefix      = "batch-open/"
	endedPrefix     = "batch-ended/"
	guardPrefix     = "batch-guard/"
	stagedPrefix    = "batch-staged/"
	discardedPrefix = "batch-discarded/"
	// createdTopic is hinted by each new batch. A batch's key is the topic of its changes.
	createdTopic = "batches"
)

// idLength is the length of a batch's ID, which is a UUID.
const idLength = 36

// ref names a batch.
type ref struct{ tenant, id string }

// refFor derives the ID from the idempotency key, so that a repeat finds the same batch.
func refFor(tenant, key string) ref {
	return ref{tenant, uuid.NewHash(sha256.New(), uuid.Nil, []byte("batch\x00"+tenant+"\x00"+key), 8).String()}
}

func parseRef(tenant, id string) (ref, error) {
	parsed, err := uuid.Parse(id)
	if err != nil {
		return ref{}, remedy.NoSuchBatch.Of(fault.Field("id",
			"%.80q is not a batch's ID, which is a UUID, nor its first %d or more characters", id, idprefix.MinLength))
	}
	return ref{tenant, parsed.String()}, nil
}

// refOfKey reads the last two parts of an index key.
func refOfKey(key string) ref {
	parts := strings.Split(key, "/")
	return ref{parts[len(parts)-2], parts[len(parts)-1]}
}

func timeKey(t time.Time) string { return store.Number(uint64(max(t.UnixNano(), 0))) }

func (r ref) path() string               { return r.tenant + "/" + r.id }
func (r ref) partition() store.Partition { return store.PartitionOf(r.tenant) }
func (r ref) key() string                { return batchPrefix + r.path() }
func (r ref) requestKey() string         { return "batch-request/" + r.path() }

func (r ref) endedKey(at time.Time) string { return endedPrefix + timeKey(at) + "/" + r.path() }

// jobEndedTopic is hinted, with a job's ID as the payload, when a job of the batch has ended.
func (r ref) jobEndedTopic() string { return "batch-job-ended/" + r.path() }

// owner is what the batch's jobs have as their owner.
func (r ref) owner() *apiv1.JobOwner {
	return &apiv1.JobOwner{Kind: apiv1.JobOwnerKind_JOB_OWNER_KIND_BATCH, Id: r.id}
}

func (r ref) notFound() error {
	return remedy.NoSuchBatch.Of(fault.New(fault.NotFound, "there is no batch %s, or it is past its retention", r.id))
}

// isLost reports whether a record is missing or forged, which a retry cannot repair.
func isLost(err error) bool {
	return fault.Is(err, fault.NotFound) || fault.Is(err, fault.InvalidSignature)
}

// require turns the result of reading one of a batch's records into an error if the record is missing.
func (r ref) require(found bool, err error) error {
	if err == nil && !found {
		return r.notFound()
	}
	return err
}

func (s *Service) read(ctx context.Context, at ref, key string, into proto.Message) error {
	return at.require(macrecord.Read(ctx, s.Keys, s.Store, at.partition(), key, into))
}

func (s *Service) load(ctx context.Context, at ref) (header, error) {
	h := header{at, new(recordv1.Batch)}
	return h, s.read(ctx, at, at.key(), h.record)
}

func (s *Service) loadIn(ctx context.Context, tx *store.Txn, at ref) (header, error) {
	h := header{at, new(recordv1.Batch)}
	return h, at.require(macrecord.Load(ctx, s.Keys, tx, at.key(), h.record))
}

// request returns a batch's normalised request, secrets included.
func (s *Service) request(ctx context.Context, at ref) (*apiv1.CreateBatchRequest, error) {
	stored, req := new(recordv1.BatchRequest), new(apiv1.CreateBatchRequest)
	if err := s.read(ctx, at, at.requestKey(), stored); err != nil {
		return nil, err
	}
	return req, s.decrypt(at.requestKey(), stored.GetSealedRequest(), req)
}

func (s *Service) encrypt(key string, m proto.Message) ([]byte, error) {
	plain, err := proto.Marshal(m)
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "cannot store the request: %w", err)
	}
	return s.Keys.Encrypt(plain, []byte(key)), nil
}

func (s *Service) decrypt(key string, encrypted []byte, into proto.Message) error {
	plain, err := s.Keys.Decrypt(encrypted, []byte(key))
	if err != nil {
		return err
	}
	return store.Decode(store.Record{Key: key, Value: plain}, into)
}
