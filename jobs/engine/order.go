package engine

import (
	"bytes"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// orderSigner makes the signed order of a new job, and later the request that the agent gets.
type orderSigner struct {
	keys Keys
	// maxExpiry is the longest that a backend's order may stay valid.
	maxExpiry time.Duration
}

// sign gives a new job its order, and encrypts its secrets.
func (s orderSigner) sign(e *entry, req *apiv1.EnqueueJobRequest, spec commandspec.Spec, now time.Time) error {
	job, args := e.GetJob(), []byte(req.GetArgsJson())
	public, secretValues, err := spec.Redact(args)
	if err != nil {
		return err
	}
	order := &agentv1.Order{
		TenantId: job.GetTenantId(), ServerId: job.GetServerId(), JobId: e.id, IdempotencyKey: job.GetIdempotencyKey(),
		Type: job.GetType(), ArgsJson: string(public), TimeoutSec: job.GetTimeoutSec(),
		RequiredCapabilities: job.GetRequiredCapabilities(), Lane: job.GetLane(), After: job.GetAfter(),
		IssuedAt: timestamppb.New(now), ExpiresAt: job.GetExpiresAt(), OrderedBy: job.GetOrderedBy(),
	}
	if len(secretValues) > 0 || !bytes.Equal(public, args) {
		secrets := signing.NewSecrets(args)
		if req.GetOrder() != nil {
			secrets.Salt = req.GetOrderSalt()
		}
		order.SecretsHash = signing.SecretsHash(secrets)
		if order.SecretsHash == nil {
			return fault.Field("order_salt",
				"the args hold secrets, so the order needs a salt of %d bytes", signature.SaltBytes)
		}
		plain, err := proto.Marshal(secrets)
		if err != nil {
			return fault.Field("args", "%w", err)
		}
		e.SealedSecrets = s.keys.Encrypt(plain, secretsContext(e))
	}
	if req.GetOrder() == nil {
		// A v0.1.0 agent knows the default lane only by the empty name, which means no lane for a read-only job.
		if order.GetLane() == changeLane && !spec.ReadOnly {
			order.Lane = ""
		}
		e.Order, err = signing.SignOrder(s.keys.CommandKey(), order)
		return err
	}
	theirs, err := s.checkBackendOrder(req.GetOrder(), order, now)
	if err != nil {
		return err
	}
	job.ExpiresAt = theirs.GetExpiresAt()
	e.Order, err = signature.Countersign(s.keys.CommandKey(), req.GetOrder())
	return err
}

// checkBackendOrder makes sure that a backend's order says exactly what the request says, because
// the gateway is about to sign it too. The agent decides whether to trust the backend's key.
func (s orderSigner) checkBackendOrder(
	signed *agentv1.SignedOrder, ours *agentv1.Order, now time.Time,
) (*agentv1.Order, error) {
	if len(signed.GetSignatures()) != 1 || len(signed.GetOrder()) > proto.Size(ours)+wirelimit.MessageBytes {
		return nil, fault.Field("order", "must have one signature, and hold no more than the request does")
	}
	theirs, err := signing.OpenOrder(signed, signed.GetSignatures()[0].GetPublicKey())
	if err != nil {
		return nil, fault.Field("order", "its signature does not match its key")
	}
	if !sameOrder(theirs, ours) {
		return nil, fault.Field("order", "does not say the same as the request; "+
			"sign the tenant, server ID, job ID, canonical redacted args and options that are sent")
	}
	if wait := theirs.GetExpiresAt().AsTime().Sub(now); wait <= 0 || wait > s.maxExpiry+wirelimit.ClockSkew {
		return nil, fault.Field("order",
			"its expires_at must lie within the next %s; check the backend's clock", s.maxExpiry)
	}
	return theirs, nil
}

// sameOrder reports whether a backend's order asks for the same as the gateway's. The backend
// chooses its own times and its own name for the caller.
func sameOrder(theirs, ours *agentv1.Order) bool {
	theirs = proto.CloneOf(theirs)
	theirs.IssuedAt, theirs.ExpiresAt = ours.GetIssuedAt(), ours.GetExpiresAt()
	theirs.OrderedBy = ours.GetOrderedBy()
	theirs.RequiredCapabilities = sortedSet(theirs.GetRequiredCapabilities())
	return proto.Equal(theirs, ours)
}

// request makes a job's request. Everything that the agent acts on comes from the signed order,
// so a change to the rest of the record cannot change what runs.
func (s orderSigner) request(e *entry) (*agentv1.CommandRequest, error) {
	signed, err := s.keys.SignWithActiveKey(e.GetOrder())
	if err != nil {
		return nil, err
	}
	order, err := signing.ReadOrder(signed)
	if err != nil {
		return nil, err
	}
	request := &agentv1.CommandRequest{
		CmdId: e.GetCmdId(), JobId: order.GetJobId(), Type: order.GetType(), ArgsJson: order.GetArgsJson(),
		TimeoutSec: order.GetTimeoutSec(), IdempotencyKey: order.GetIdempotencyKey(),
		RequiredCapabilities: order.GetRequiredCapabilities(), Order: signed, LastEvent: e.GetLastEvent(),
		Transient: e.GetTransient(), LiveTail: true,
	}
	if len(order.GetSecretsHash()) > 0 {
		request.Secrets = new(agentv1.Secrets)
		plain, err := s.keys.Decrypt(e.GetSealedSecrets(), secretsContext(e))
		if err == nil {
			err = proto.Unmarshal(plain, request.Secrets)
		}
		if err != nil {
			return nil, fault.New(fault.Internal,
				"the job's stored secrets cannot be read; enqueue it again under a new key")
		}
	}
	return request, nil
}

// verifiedRequest is request for an external agent, which cannot verify the order itself.
func (s orderSigner) verifiedRequest(e *entry) (*agentv1.CommandRequest, error) {
	request, err := s.request(e)
	if err != nil {
		return nil, err
	}
	order, err := signing.OpenOrder(request.GetOrder(), signing.PublicKey(s.keys.CommandKey()))
	if err != nil {
		return nil, err
	}
	if order.GetJobId() != e.id || order.GetServerId() != e.GetJob().GetServerId() {
		return nil, fault.New(fault.InvalidSignature,
			"the job's record holds the order of another job; check who can write to the store")
	}
	return request, nil
}

// secretsContext ties encrypted secrets to their job and server. If somebody copies the record to
// another server's queue, the secrets cannot be decrypted there.
func secretsContext(e *entry) []byte { return []byte(serverOf(e.Job).String() + "/" + e.id) }
