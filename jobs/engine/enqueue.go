package engine

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// errNotAServerID means that the request's server must be looked up as a name.
var errNotAServerID = errors.New("no server has this ID")

// enqueueing is one request on its way into the store.
type enqueueing struct {
	*apiv1.EnqueueJobRequest
	by          access.Principal
	owner       *apiv1.JobOwner // nil for a job that a caller enqueues directly
	digest      []byte
	traceID     string
	traceparent string
	// predecessor is the state of the job named by After.
	predecessor apiv1.JobState
	// asked says that the job is for one reader who is waiting now.
	asked bool
	// changing is set once the command is known to be.
	changing bool
	// origin is kept with a new job, and repeat says that the key had one already.
	origin []byte
	repeat bool
	// With a wait, watcher is listening from before the commit, so it misses nothing.
	wait    time.Duration
	watcher *watcher
}

// Enqueue stores a job, and returns it once that is durable. The same key and the
// same request return the first job.
func (s *Service) Enqueue(ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest) (*apiv1.Job, error) {
	return s.EnqueueAndWait(ctx, p, req, func() {})
}

// EnqueueNew is Enqueue for an adapter whose protocol refuses a repeat: a key that
// has a job is a conflict, whatever the request. The job's record keeps origin,
// which must hold no secret.
func (s *Service) EnqueueNew(ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, origin []byte) error {
	q := &enqueueing{by: p, origin: origin}
	record, err := s.accept(ctx, q, req)
	if id := record.GetJob().GetId(); err == nil && q.repeat {
		return fault.New(fault.Conflict, "the idempotency key %q belongs to job %s", q.GetIdempotencyKey(), id).With("job_id", id)
	}
	return err
}

// EnqueueAndWait is Enqueue, and calls idle if it goes on to wait as the request
// asks. Nothing that happens during the wait hides that the job is stored.
func (s *Service) EnqueueAndWait(ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, idle func()) (*apiv1.Job, error) {
	q := &enqueueing{by: p, wait: min(req.GetWait().AsDuration(), EnqueueWait)}
	defer func() { s.unwatch(q.watcher) }()
	record, err := s.accept(ctx, q, req)
	if err != nil {
		return nil, err
	}
	if q.watcher != nil && lifecycle.Open(record.GetJob().GetState()) {
		idle()
		record = s.awaitEnd(ctx, q.watcher, record, q.wait)
	}
	return s.describe(ctx, record, true)
}

func (s *Service) accept(ctx context.Context, q *enqueueing, req *apiv1.EnqueueJobRequest) (record *recordv1.Job, err error) {
	p := q.by
	if s.Access != nil {
		if _, err := s.Access.Charge(p); err != nil {
			return nil, err
		}
	}
	ctx, end := s.traceEnqueue(ctx, q)
	defer func() { end(record.GetJob(), err) }()
	if q.EnqueueJobRequest, err = s.Normalize(req); err != nil {
		return nil, err
	}
	if err := checkKeyIsFree(p, q.owner, q.GetIdempotencyKey()); err != nil {
		return nil, err
	}
	q.digest = s.digest(q.EnqueueJobRequest)
	if q.GetAfter() != "" {
		before, err := s.Record(ctx, p, q.GetAfter())
		if err != nil && !fault.Is(err, fault.NotFound) {
			return nil, err
		}
		q.predecessor = before.GetJob().GetState()
	}

	err = errNotAServerID
	if id, parseErr := uuid.Parse(q.GetServerId()); parseErr == nil {
		record, err = s.enqueue(ctx, fleet.Server{TenantID: p.TenantID, ID: id.String()}, q)
	}
	if errors.Is(err, errNotAServerID) {
		var agent *recordv1.Agent
		if agent, err = s.Fleet.Resolve(ctx, Caller(p), q.GetServerId()); err == nil {
			record, err = s.enqueue(ctx, fleet.Server{TenantID: p.TenantID, ID: agent.GetAgent().GetServerId()}, q)
		}
	}
	switch {
	case errors.Is(err, errNotAServerID):
		return nil, fleet.NoSuchAgent(q.GetServerId())
	case errors.Is(err, store.ErrUnknown):
		return nil, fault.Retry(fault.Unavailable, "%w. The job may or may not be stored: enqueue it again with the same idempotency key", err).
			With("idempotency_key", q.GetIdempotencyKey())
	case err != nil:
		return nil, err
	}
	if record.GetBlocked() {
		s.follow(ctx, record)
	}
	return record, nil
}

func (s *Service) enqueue(ctx context.Context, server fleet.Server, q *enqueueing) (*recordv1.Job, error) {
	id := jobs.ID(server.TenantID, server.ID, q.GetIdempotencyKey())
	if q.wait > 0 {
		s.unwatch(q.watcher)
		q.watcher = s.watch(server, id, true)
	}
	var record *recordv1.Job
	err := s.update(ctx, server, func(ctx context.Context, t *txn) error {
		labels := map[string]string(nil)
		if q.by.Restricted() {
			labels = fleet.Labels(t.agent.GetAgent())
		}
		if t.agent == nil || t.agent.GetDecommissioned() || !q.by.MaySee(labels) {
			return errNotAServerID
		}
		if err := q.by.MayOrderWith(q.GetType(), q.GetArgsJson()); err != nil {
			return err
		}
		t.tx.AssumeAbsent(jobKey(id))
		e := t.load(ctx, id)
		if e != nil && !hmac.Equal(e.GetRequestDigest(), q.digest) {
			return fault.New(fault.Conflict,
				"the idempotency key %q belongs to job %s, whose type, args or options differ; repeat that request exactly, or use a new key",
				q.GetIdempotencyKey(), id).With("job_id", id)
		}
		if q.repeat = e != nil; e == nil {
			var err error
			if e, err = t.create(id, q); err != nil {
				return err
			}
		}
		t.tx.Confirm() // a repeat is acknowledged no more lightly than the first
		record = e.Job
		return nil
	})
	return record, err
}

func (t *txn) create(id string, q *enqueueing) (*entry, error) {
	spec, err := ValidateForAgent(t.agent, q.EnqueueJobRequest)
	if err != nil {
		return nil, err
	}
	if q.GetAfter() != "" && q.predecessor == apiv1.JobState_JOB_STATE_UNSPECIFIED {
		return nil, fault.Field("after", "%w", noSuchJob(q.GetAfter()))
	}
	if q.asked && !t.agent.GetAgent().GetConnected() {
		return nil, notConnected(t.agent)
	}
	q.changing = !spec.ReadOnly
	lane := laneOf(q.EnqueueJobRequest, spec)
	if err := t.checkRoom(lane, cmp.Or(q.by.MaxWaiting, access.WaitingJobs)); err != nil {
		return nil, err
	}
	e := &entry{id: id, Job: &recordv1.Job{
		RequestDigest: q.digest, Traceparent: q.traceparent, ReadOnly: spec.ReadOnly, AgentId: t.agent.GetAgent().GetAgentId(),
		Lane: lane, Position: max(t.queue.GetLastPosition()+1, uint64(t.now.UnixNano())), Blocked: q.GetAfter() != "",
		Transient: q.asked && spec.ReadOnly && len(spec.Uses) == 0, Origin: q.origin,
		Job: &apiv1.Job{
			Id: id, Type: q.GetType(), TenantId: t.srv.id.TenantID, ServerId: t.srv.id.ID, IdempotencyKey: q.GetIdempotencyKey(),
			TraceId: q.traceID, TimeoutSec: q.GetTimeoutSec(), RequiredCapabilities: q.GetRequiredCapabilities(),
			Lane: q.GetLane(), After: q.GetAfter(), Metadata: q.GetMetadata(), OrderedBy: q.by.Actor(), Owner: q.owner,
			ExpiresAt: timestamppb.New(t.now.Add(seconds(q.GetExpiresSec()))),
		},
	}}
	if err := t.sign(e, q, spec); err != nil {
		return nil, err
	}
	t.jobs, t.queue.LastPosition = append(t.jobs, e), e.GetPosition()
	hash := sha256.Sum256(e.GetOrder().GetOrder())
	t.apply(e, q.by.Actor(), lifecycle.Enqueue{OrderHash: hash[:]})
	t.apply(e, audit.ByGateway, lifecycle.Predecessor{State: q.predecessor})
	for _, key := range listKeys(e.Job) {
		t.tx.Put(key, nil)
	}
	return e, nil
}

func laneOf(req *apiv1.EnqueueJobRequest, spec commandspec.Spec) string {
	switch {
	case req.GetLane() != "":
		return req.GetLane()
	case !spec.ReadOnly:
		return changeLane
	case req.GetAfter() != "": // so that its wait holds up no other read
		return " after " + req.GetAfter()
	}
	return readLane
}

func (t *txn) checkRoom(lane string, most int) error {
	name := t.agent.GetAgent().GetName()
	if n := t.queue.waiting(); n >= most {
		return fault.New(fault.LimitExceeded, "%s has %d jobs waiting, which is the limit; let it catch up, or cancel some", name, n).After(time.Second)
	}
	if n := len(t.queue.GetLanes()); n >= Lanes && t.queue.find(lane) == nil {
		return fault.New(fault.LimitExceeded, "%s has open jobs in %d lanes, which is the limit; use fewer lanes", name, n).After(time.Second)
	}
	return nil
}

// sign gives the job its order, and seals its secrets.
func (t *txn) sign(e *entry, q *enqueueing, spec commandspec.Spec) error {
	job := e.GetJob()
	public, secretValues, err := spec.Redact([]byte(q.GetArgsJson()))
	if err != nil {
		return err
	}
	order := &agentv1.Order{
		TenantId: job.GetTenantId(), ServerId: job.GetServerId(), JobId: e.id, Type: job.GetType(), ArgsJson: string(public),
		TimeoutSec: job.GetTimeoutSec(), IdempotencyKey: job.GetIdempotencyKey(), RequiredCapabilities: job.GetRequiredCapabilities(),
		Lane: job.GetLane(), After: job.GetAfter(), IssuedAt: timestamppb.New(t.now), ExpiresAt: job.GetExpiresAt(), OrderedBy: job.GetOrderedBy(),
	}
	if len(secretValues) > 0 || !bytes.Equal(public, []byte(q.GetArgsJson())) {
		secrets := signing.NewSecrets([]byte(q.GetArgsJson()))
		if q.GetOrder() != nil {
			secrets.Salt = q.GetOrderSalt()
		}
		if order.SecretsHash = signing.SecretsHash(secrets); order.SecretsHash == nil {
			return fault.Field("order_salt", "the args hold secrets, so the order needs a salt of %d bytes", signing.SaltBytes)
		}
		plain, err := proto.Marshal(secrets)
		if err != nil {
			return fault.Field("args", "%w", err)
		}
		e.SealedSecrets = t.Keys.Encrypt(plain, t.secretsContext(e))
	}
	if q.GetOrder() == nil {
		e.Order, err = signing.SignOrder(t.Keys.CommandKey(), order)
		return err
	}
	theirs, err := t.checkBackendOrder(q.GetOrder(), order)
	if err != nil {
		return err
	}
	job.ExpiresAt = theirs.GetExpiresAt()
	e.Order, err = signing.Countersign(t.Keys.CommandKey(), q.GetOrder())
	return err
}

// checkBackendOrder makes sure that an order says just what the request does, since
// the gateway is about to put its own signature on it. Whether the backend's key
// is to be trusted is for the agent to say.
func (t *txn) checkBackendOrder(signed *agentv1.SignedOrder, ours *agentv1.Order) (*agentv1.Order, error) {
	if len(signed.GetSignatures()) != 1 || len(signed.GetOrder()) > proto.Size(ours)+wirelimit.MessageBytes {
		return nil, fault.Field("order", "must have one signature, and hold no more than the request does")
	}
	theirs, err := signing.OpenOrder(signed, signed.GetSignatures()[0].GetPublicKey())
	if err != nil {
		return nil, fault.Field("order", "its signature does not match its key")
	}
	if !sameOrder(theirs, ours) {
		return nil, fault.Field("order", "does not say the same as the request; sign the tenant, server ID, job ID, canonical redacted args and options that are sent")
	}
	if wait := theirs.GetExpiresAt().AsTime().Sub(t.now); wait <= 0 || wait > t.JobRetention+wirelimit.ClockSkew {
		return nil, fault.Field("order", "its expires_at must lie within the next %s; check the backend's clock", t.JobRetention)
	}
	return theirs, nil
}
