package runner

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/output"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/jobs"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// task is what an authentic order asks for.
type task struct {
	order            *agentv1.Order
	orderSum, digest []byte
	// args are canonical, and hold the secret values.
	args  []byte
	trace traceContext
	// signatureErr is set if the journal shows that the order was verified before, but its key is no longer
	// trusted.
	signatureErr error
	// signers are the keys that have signed the order, whether or not they are trusted now.
	signers [][]byte

	// Set by validate.
	command command.Command
	mask    output.Mask
	// largeArgsBytes is the memory that the args and the mask take, or 0 if that is at most SmallArgsBytes.
	largeArgsBytes int
}

func (t *task) maskOrNone() output.Mask {
	if t == nil {
		return output.Mask{}
	}
	return t.mask
}

func (t *task) timeout() time.Duration {
	return min(time.Duration(t.order.GetTimeoutSec())*time.Second, wirelimit.JobTimeout)
}

// authenticate verifies the order's signature, that the order is for this agent, and that the request matches it.
func (r *Runner) authenticate(agent signing.Identity, req *agentv1.CommandRequest) (*task, error) {
	sum := sha256.Sum256(req.GetOrder().GetOrder())
	t := &task{orderSum: sum[:], trace: parseTraceparent(req.GetTraceparent())}
	order, err := signing.OpenOrder(req.GetOrder(), r.OrderKeys()...)
	if err != nil {
		// A key may be retired while a job that it signed is still under way. Refusing that job would deny a start
		// that has happened.
		if e, _ := r.Journal.Get(req.GetJobId()); e != nil && bytes.Equal(e.OrderSHA256, t.orderSum) {
			t.signatureErr = err
			order, err = signing.ReadOrder(req.GetOrder())
		} else if r.Pinned {
			err = notSignedByPinnedKey()
		}
	}
	if err != nil {
		return nil, err
	}
	t.order = order
	t.signers = signers(req.GetOrder())
	if order.GetTenantId() != agent.TenantID || order.GetServerId() != agent.ServerID {
		return nil, fault.New(fault.Unauthorized,
			"the order is for another tenant or server than this one, %s", agent.ServerID)
	}
	if order.GetJobId() != jobs.ID(agent.TenantID, agent.ServerID, order.GetIdempotencyKey()) {
		return nil, mismatch("job_id", "the order's job ID does not follow from its idempotency key")
	}
	if field := mismatchedField(req, order); field != "" {
		return nil, mismatch(field, "the request's "+field+" is not what the signed order says")
	}
	args := order.GetArgsJson()
	if hash := order.GetSecretsHash(); len(hash) > 0 || req.GetSecrets() != nil {
		if len(hash) == 0 || !hmac.Equal(hash, signing.SecretsHash(req.GetSecrets())) {
			return nil, mismatch("secrets", "the secret args are missing, or are not those that the order was signed for")
		}
		args = req.GetSecrets().GetArgsJson()
	}
	t.args, err = commandspec.Canonical([]byte(args))
	if err != nil {
		return nil, err
	}
	mac := hmac.New(sha256.New, r.DigestKey)
	mac.Write([]byte(order.GetType() + "\x00"))
	mac.Write(t.args)
	t.digest = mac.Sum(nil)
	return t, nil
}

func notSignedByPinnedKey() error {
	return fault.New(fault.InvalidSignature,
		"this agent runs only orders that a key in its --order-key has signed; "+
			"sign with `yakgate run --sign-key`, or client.WithOrderKey")
}

// signers returns the keys that have signed an order, of which one signature has been verified already. A reload may
// come to trust another of them, and a queued job does not keep the signed bytes.
func signers(signed *agentv1.SignedOrder) (keys [][]byte) {
	const mostChecked = 8 // An order has the gateway's signature, and perhaps a backend's.
	all := signed.GetSignatures()
	if len(all) == 1 {
		return [][]byte{all[0].GetPublicKey()}
	}
	for _, signature := range all[:min(len(all), mostChecked)] {
		if _, err := signing.OpenOrder(signed, signature.GetPublicKey()); err == nil {
			keys = append(keys, signature.GetPublicKey())
		}
	}
	return keys
}

// mismatch is the error for a field that the order's signature does not support.
func mismatch(field, message string) error {
	return fault.New(fault.InvalidSignature, "%s", message).With("field", field)
}

// mismatchedField names a field in which a request differs from its order.
func mismatchedField(req *agentv1.CommandRequest, order *agentv1.Order) string {
	switch {
	case req.GetJobId() != order.GetJobId():
		return "job_id"
	case req.GetType() != order.GetType():
		return "type"
	case req.GetArgsJson() != order.GetArgsJson():
		return "args_json"
	case req.GetTimeoutSec() != order.GetTimeoutSec():
		return "timeout_sec"
	case req.GetIdempotencyKey() != order.GetIdempotencyKey():
		return "idempotency_key"
	case !slices.Equal(req.GetRequiredCapabilities(), order.GetRequiredCapabilities()):
		return "required_capabilities"
	}
	return ""
}

// validate fails if this agent will not run a task. It leaves expiry to checkExpiry, because expiry does not apply
// to a job that has run before.
func (r *Runner) validate(t *task) error {
	if t.signatureErr != nil {
		return t.signatureErr
	}
	name := t.order.GetType()
	c, known := r.Commands[name]
	if !known {
		return fault.New(fault.NotFound, "this agent has no command %.64q%s; check the type, or update the agent",
			name, fault.Suggest(name, slices.Sorted(maps.Keys(r.Commands)))).With("field", "type")
	}
	if !r.Allowed[name] {
		return fault.New(fault.Unauthorized,
			"%s is not on this agent's allowlist; start the agent with --allow %[1]s, or add it to `allow` in its file and reload it", name)
	}
	c.Spec = c.Spec.For(t.args)
	for _, used := range c.Spec.Uses {
		if !r.Allowed[used] {
			return fault.New(fault.Unauthorized,
				"this %s needs %s, which is not on this agent's allowlist; start the agent with --allow %[2]s, "+
					"or add it to `allow` in its file and reload it", name, used)
		}
	}
	has := r.Capabilities()
	missing := slices.DeleteFunc(slices.Concat(t.order.GetRequiredCapabilities(), c.Spec.Capabilities),
		func(need string) bool { return slices.Contains(has, need) })
	if len(missing) > 0 {
		slices.Sort(missing)
		list := strings.Join(slices.Compact(missing), ",")
		return fault.New(fault.CapabilityMissing,
			"this host lacks %s, or the agent may not use it; install or allow it, or choose another server",
			list).With("missing", list)
	}
	if t.timeout() <= 0 {
		return fault.Field("timeout_sec", "must be at least 1")
	}
	public, secrets, err := c.Spec.Redact(t.args)
	if err != nil {
		return err
	}
	firstTime := t.command.Run == nil
	t.command = c
	t.mask = output.NewMask(secrets)
	if firstTime && len(t.order.GetSecretsHash()) > 0 {
		// Without this check, a receipt could show one command while another ran.
		shown, err := commandspec.Canonical([]byte(t.order.GetArgsJson()))
		if err != nil || !bytes.Equal(shown, public) {
			return mismatch("secrets", "the secret args differ from the order's args in more than the secret values")
		}
	}
	if err := c.Spec.Check(t.args); err != nil {
		return fault.FromProto(t.mask.Error(fault.From(err)))
	}
	t.order.ArgsJson = "" // The job needs only t.args, and should not hold a second copy.
	if size := cap(t.args) + t.mask.Size(); size > SmallArgsBytes {
		t.largeArgsBytes = size
	}
	return nil
}

// checkExpiry fails if a job's order has expired. It is called when the job is queued, when it reaches the head of
// its lane, and when its start is granted.
func (r *Runner) checkExpiry(j *job) error {
	at, now := j.task.order.GetExpiresAt(), r.Now()
	if j.resumed || at == nil || !now.After(at.AsTime()) {
		return nil
	}
	return fault.New(fault.Expired,
		"the order expired at %s, and this host's clock says %s; enqueue the job again under a new key",
		at.AsTime().Format(time.RFC3339), now.UTC().Format(time.RFC3339))
}
