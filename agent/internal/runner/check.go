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
	// distrust is set if the order was verified once, and its key has been retired.
	distrust error

	// Set by check.
	command command.Command
	mask    output.Mask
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

// authenticate establishes what was ordered, and that it is meant for this agent.
func (r *Runner) authenticate(agent signing.Identity, req *agentv1.CommandRequest) (*task, error) {
	sum := sha256.Sum256(req.GetOrder().GetOrder())
	t := &task{orderSum: sum[:], trace: parseTraceparent(req.GetTraceparent())}
	order, err := signing.OpenOrder(req.GetOrder(), r.OrderKeys()...)
	if err != nil {
		// A job may outlast the key of its order. Refusing it then would deny a start
		// that has happened.
		if e, _ := r.Book.Get(req.GetJobId()); e != nil && bytes.Equal(e.OrderSHA256, t.orderSum) {
			t.distrust = err
			order, err = signing.ReadOrder(req.GetOrder())
		} else if r.Pinned {
			err = fault.New(fault.InvalidSignature, "this agent runs only orders that a key in its --order-key has signed; sign with `yakgate run --sign-key`, or client.WithOrderKey")
		}
	}
	if err != nil {
		return nil, err
	}
	t.order = order
	if order.GetTenantId() != agent.TenantID || order.GetServerId() != agent.ServerID {
		return nil, fault.New(fault.Unauthorized, "the order is for another tenant or server than this one, %s", agent.ServerID)
	}
	if order.GetJobId() != jobs.ID(agent.TenantID, agent.ServerID, order.GetIdempotencyKey()) {
		return nil, fault.New(fault.InvalidSignature, "the order's job ID does not follow from its idempotency key").With("field", "job_id")
	}
	if field := disagreement(req, order); field != "" {
		return nil, fault.New(fault.InvalidSignature, "the request's %s is not what the signed order says", field).With("field", field)
	}
	args := order.GetArgsJson()
	if hash := order.GetSecretsHash(); len(hash) > 0 || req.GetSecrets() != nil {
		if len(hash) == 0 || !hmac.Equal(hash, signing.SecretsHash(req.GetSecrets())) {
			return nil, fault.New(fault.InvalidSignature, "the secret args are missing, or are not those that the order was signed for").With("field", "secrets")
		}
		args = req.GetSecrets().GetArgsJson()
	}
	if t.args, err = commandspec.Canonical([]byte(args)); err != nil {
		return nil, err
	}
	mac := hmac.New(sha256.New, r.DigestKey)
	mac.Write([]byte(order.GetType() + "\x00"))
	mac.Write(t.args)
	t.digest = mac.Sum(nil)
	return t, nil
}

// disagreement names a field in which a request differs from its order.
func disagreement(req *agentv1.CommandRequest, order *agentv1.Order) string {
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

// check says why this agent will not run a task. Expiry is judged when a job is
// queued and when it starts, since it does not apply to one that has run before.
func (r *Runner) check(t *task) error {
	if t.distrust != nil {
		return t.distrust
	}
	name := t.order.GetType()
	c, known := r.Commands[name]
	if !known {
		return fault.New(fault.NotFound, "this agent has no command %.64q%s; check the type, or update the agent",
			name, fault.Suggest(name, slices.Sorted(maps.Keys(r.Commands)))).With("field", "type")
	}
	if !r.Allowed[name] {
		return fault.New(fault.Unauthorized, "%s is not on this agent's allowlist; start the agent with --allow %s", name, name)
	}
	c.Spec = c.Spec.For(t.args)
	for _, used := range c.Spec.Uses {
		if !r.Allowed[used] {
			return fault.New(fault.Unauthorized, "this %s needs %s, which is not on this agent's allowlist; start the agent with --allow %[2]s", name, used)
		}
	}
	has := r.Capabilities()
	missing := slices.DeleteFunc(slices.Concat(t.order.GetRequiredCapabilities(), c.Spec.Capabilities),
		func(need string) bool { return slices.Contains(has, need) })
	if len(missing) > 0 {
		slices.Sort(missing)
		list := strings.Join(slices.Compact(missing), ",")
		return fault.New(fault.CapabilityMissing, "this host lacks %s, or the agent may not use it; install or allow it, or choose another server", list).With("missing", list)
	}
	if t.timeout() <= 0 {
		return fault.Field("timeout_sec", "must be at least 1")
	}
	public, secrets, err := c.Spec.Redact(t.args)
	if err != nil {
		return err
	}
	t.command, t.mask = c, output.NewMask(secrets)
	if len(t.order.GetSecretsHash()) > 0 {
		// Otherwise a receipt could show one command while another ran.
		if shown, err := commandspec.Canonical([]byte(t.order.GetArgsJson())); err != nil || !bytes.Equal(shown, public) {
			return fault.New(fault.InvalidSignature, "the secret args differ from the order's args in more than the secret values").With("field", "secrets")
		}
	}
	if err := c.Spec.Check(t.args); err != nil {
		return fault.FromProto(wireError(fault.From(err), t.mask))
	}
	return nil
}

// expired refuses a job that may no longer start.
func (r *Runner) expired(j *job) error {
	at, now := j.task.order.GetExpiresAt(), r.Now()
	if j.resumed || at == nil || !now.After(at.AsTime()) {
		return nil
	}
	return fault.New(fault.Expired, "the order expired at %s, and this host's clock says %s; enqueue the job again under a new key",
		at.AsTime().Format(time.RFC3339), now.UTC().Format(time.RFC3339))
}
