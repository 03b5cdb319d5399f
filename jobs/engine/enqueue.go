package engine

import (
	"context"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/feature"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// errNotAServerID means that the request's server must be looked up as a name.
var errNotAServerID = errors.New("no server has this ID")

// submission is one enqueue on its way into the store.
type submission struct {
	// The caller sets these fields.
	by    access.Principal
	owner *apiv1.JobOwner // nil for a job that a caller enqueues directly
	// interactive says that the job is for one caller who is waiting now, as in RunAndWait.
	interactive bool
	// origin is stored with a new job.
	origin []byte
	// wait is how long the caller will wait for the job's end.
	wait time.Duration
	// preview is set if the job is only to be checked. It is replaced by the answer.
	preview *apiv1.PreviewJobResponse

	// submit sets these fields.
	*apiv1.EnqueueJobRequest
	digest               []byte
	traceID, traceparent string
	// predecessor is the state of the job that After names.
	predecessor lifecycle.Predecessor
	// afterAsGiven is After before a prefix was resolved. badAfter says why it names no one job, if it does not.
	afterAsGiven string
	badAfter     error
	// changing says that the command is known not to be read-only.
	changing bool
	// repeat says that the idempotency key had a job already.
	repeat bool
	// prospect is set if the server has no agent, and a token names its ID.
	prospect *fleet.Prospect
	// watcher is set if there is a wait. It listens from before the commit, so it misses nothing.
	watcher *watcher
}

// Enqueue stores a job, and returns it once it is durable. A repeat of the same request with the
// same idempotency key returns the first job.
func (s *Service) Enqueue(ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest) (*apiv1.Job, error) {
	return s.EnqueueAndWait(ctx, p, req, func() {})
}

// EnqueueNew is Enqueue for an adapter whose protocol refuses a repeat. An idempotency key that
// has a job is a conflict, whatever the request. The job's record keeps origin, which must hold
// no secret.
func (s *Service) EnqueueNew(
	ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, origin []byte,
) error {
	sub := &submission{by: p, origin: origin}
	record, err := s.submit(ctx, sub, req)
	if err != nil || !sub.repeat {
		return err
	}
	key, id := sub.GetIdempotencyKey(), record.GetJob().GetId()
	return fault.New(fault.Conflict, "the idempotency key %q belongs to job %s", key, id).With("job_id", id)
}

// EnqueueAndWait is Enqueue, and calls beforeWait if it goes on to wait for the job's end as the
// request asks. If the wait fails, the job is still returned, because it is stored.
func (s *Service) EnqueueAndWait(
	ctx context.Context, p access.Principal, req *apiv1.EnqueueJobRequest, beforeWait func(),
) (*apiv1.Job, error) {
	sub := &submission{by: p, wait: min(req.GetWait().AsDuration(), EnqueueWait)}
	defer func() { sub.watcher.stop() }()
	record, err := s.submit(ctx, sub, req)
	if err != nil {
		return nil, err
	}
	if sub.watcher != nil && jobs.Open(record.GetJob().GetState()) {
		beforeWait()
		record = s.awaitEnd(ctx, sub.watcher, record, sub.wait)
	}
	return s.describeWithOutput(ctx, p, record)
}

// submit is the one path of every enqueue. It charges the tenant's rate, checks the request, and
// stores the job.
func (s *Service) submit(
	ctx context.Context, sub *submission, req *apiv1.EnqueueJobRequest,
) (record *recordv1.Job, err error) {
	if s.Access != nil {
		if _, err := s.Access.Charge(sub.by); err != nil {
			return nil, err
		}
	}
	ctx, endSpan := s.observer.traceEnqueue(ctx, sub)
	defer func() { endSpan(record.GetJob(), err) }()
	record, err = s.route(ctx, sub, req)
	if err != nil {
		return nil, err
	}
	if mustFollow(record, sub.predecessor) {
		s.follow(ctx, record.GetJob())
	}
	return withParts(ctx, s.Store, record)
}

// route checks a request, finds its server, and passes it to submitTo. An enqueue and its preview both take this path.
func (s *Service) route(
	ctx context.Context, sub *submission, req *apiv1.EnqueueJobRequest,
) (record *recordv1.Job, err error) {
	sub.EnqueueJobRequest, err = s.Normalize(req)
	if err != nil {
		return nil, err
	}
	if err := checkKeyIsFree(sub.by, sub.owner, sub.GetIdempotencyKey()); err != nil {
		return nil, err
	}
	if err := s.findPredecessor(ctx, sub); err != nil {
		return nil, err
	}
	sub.digest = requestDigest(s.Keys, sub.EnqueueJobRequest)

	// Most callers give a server's ID, so trying that first saves a lookup.
	err = errNotAServerID
	if id, parseErr := uuid.Parse(sub.GetServerId()); parseErr == nil {
		record, err = s.submitTo(ctx, id.String(), sub)
		if errors.Is(err, errNotAServerID) {
			record, err = s.submitToExpected(ctx, id.String(), sub)
		}
	}
	if errors.Is(err, errNotAServerID) {
		var agent *recordv1.Agent
		agent, err = s.Fleet.Resolve(ctx, Caller(sub.by), sub.GetServerId())
		if err == nil {
			record, err = s.submitTo(ctx, agent.GetAgent().GetServerId(), sub)
		}
	}
	switch {
	case errors.Is(err, errNotAServerID):
		return nil, fleet.NoSuchAgent(sub.GetServerId())
	case errors.Is(err, store.ErrUnknown):
		return nil, fault.Retry(fault.Unavailable,
			"%w. The job may or may not be stored: enqueue it again with the same idempotency key", err,
		).With("idempotency_key", sub.GetIdempotencyKey())
	case err != nil:
		return nil, err
	}
	return record, nil
}

// submitTo stores the job on a server, or returns the job that already has its idempotency key.
func (s *Service) submitTo(ctx context.Context, serverID string, sub *submission) (*recordv1.Job, error) {
	server := fleet.Server{TenantID: sub.by.TenantID, ID: serverID}
	id := jobs.ID(server.TenantID, server.ID, sub.GetIdempotencyKey())
	if sub.wait > 0 {
		sub.watcher.stop() // that of an earlier try, with the server's name taken for an ID
		sub.watcher = s.queues.watch(server, id, true)
	}
	var record *recordv1.Job
	err := s.queues.update(ctx, server, func(ctx context.Context, t *txn) error {
		target, err := t.target(ctx, sub)
		if err != nil {
			return err
		}
		if err := sub.by.MayOrderWith(sub.GetType(), sub.GetArgsJson()); err != nil {
			return err
		}
		t.tx.AssumeAbsent(jobKey(id))
		e, err := t.loadAndReconcile(ctx, id)
		if err != nil {
			return err
		}
		sub.repeat = e != nil
		if sub.repeat {
			err = s.checkRepeat(e, sub)
		} else {
			e, err = t.newJob(id, target, sub)
		}
		if err != nil {
			return err
		}
		if sub.preview != nil {
			t.preview(e, target, sub)
			return nil
		}
		if !sub.repeat {
			t.addJob(e, target, sub)
		}
		t.tx.Confirm() // a repeat too is answered only when the job is durable
		record = e.Job
		return nil
	})
	return record, err
}

// checkRepeat refuses a submission whose idempotency key belongs to a job that is not the same request.
func (s *Service) checkRepeat(e *entry, sub *submission) error {
	var why string
	switch {
	case !sub.by.MayReadOutputOf(e.GetJob().GetOrderedBy()):
		// The requests are not compared, because the answer would confirm a guess of the job's args.
		why = "which this API key did not order; read that job's state"
	case !lifecycle.WasLost(e.GetJob()) && !isRepeat(s.Keys, sub.asRepeatOf(e.GetJob()), e.GetRequestDigest()):
		why = "whose type, args or options differ; repeat that request exactly"
	default:
		return nil
	}
	return fault.New(fault.Conflict, "the idempotency key %q belongs to job %s, %s, or use a new key",
		sub.GetIdempotencyKey(), e.id, why).With("job_id", e.id)
}

// newJob checks a submission against its server, and returns the signed job. It does not change the transaction.
func (t *txn) newJob(id string, target *recordv1.Agent, sub *submission) (*entry, error) {
	agent := target.GetAgent()
	if t.agent == nil {
		if err := checkExpected(sub); err != nil {
			return nil, err
		}
	}
	spec, err := ValidateForAgent(target, sub.EnqueueJobRequest)
	if err != nil {
		return nil, err
	}
	if err := feature.CheckArgs(sub.GetType(), sub.GetArgsJson(), agent.GetName(), agent.GetFacts()); err != nil {
		return nil, err
	}
	if sub.badAfter != nil {
		return nil, sub.badAfter
	}
	if sub.interactive && !agent.GetConnected() {
		return nil, notConnected(agent)
	}
	sub.changing = !spec.ReadOnly
	lane := laneOf(sub.EnqueueJobRequest, spec)
	if err := t.lanes.checkRoom(agent.GetName(), lane, maxWaiting(sub.by)); err != nil {
		return nil, err
	}
	job := &apiv1.Job{
		Id: id, TenantId: t.server.TenantID, ServerId: t.server.ID, IdempotencyKey: sub.GetIdempotencyKey(),
		Type: sub.GetType(), TimeoutSec: sub.GetTimeoutSec(), RequiredCapabilities: sub.GetRequiredCapabilities(),
		Lane: sub.GetLane(), After: sub.GetAfter(), Metadata: sub.GetMetadata(),
		OrderedBy: sub.by.Actor(), Owner: sub.owner, TraceId: sub.traceID,
		ExpiresAt: timestamppb.New(t.now.Add(seconds(sub.GetExpiresSec()))),
	}
	e := &entry{id: id, Job: &recordv1.Job{
		Job: job, AgentId: agent.GetAgentId(), RequestDigest: sub.digest, Traceparent: sub.traceparent,
		Origin: sub.origin, ReadOnly: spec.ReadOnly, Lane: lane,
		Position:  max(t.lanes.GetLastPosition()+1, uint64(t.now.UnixNano())),
		Blocked:   sub.GetAfter() != "",
		Transient: sub.interactive && spec.ReadOnly && len(spec.Uses) == 0,
	}}
	if err := t.orders.sign(e, sub.EnqueueJobRequest, spec, t.now); err != nil {
		return nil, err
	}
	return e, nil
}

// addJob adds the result of newJob to the transaction.
func (t *txn) addJob(e *entry, target *recordv1.Agent, sub *submission) {
	t.jobs = append(t.jobs, e)
	t.lanes.LastPosition = e.GetPosition()
	hash := sha256.Sum256(e.GetOrder().GetOrder())
	changedBefore := t.lanes.changed // a new job is noted in added instead
	t.apply(e, e.GetJob().GetOrderedBy(), lifecycle.Enqueue{OrderHash: hash[:]})
	if t.agent == nil {
		t.awaitEnrolment(e, target, *sub.prospect)
	}
	t.apply(e, audit.ByGateway, sub.predecessor)
	t.lanes.changed = changedBefore
	if laneStatusOf(e.Job).waiting {
		t.lanes.added = append(t.lanes.added, e)
	}
	for _, key := range listKeys(e.Job) {
		t.tx.Put(key, nil)
	}
}

func laneOf(req *apiv1.EnqueueJobRequest, spec commandspec.Spec) string {
	switch {
	case req.GetLane() != "":
		return req.GetLane()
	case !spec.ReadOnly:
		return changeLane
	}
	return readLane
}
