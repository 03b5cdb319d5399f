package server

import (
	"context"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/quota"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// admission limits each tenant's concurrent calls and their bytes, and gives each API key a share of
// those limits. So a tenant cannot use up the gateway's memory or delay other tenants, and a key
// cannot shut out the other keys of its tenant.
type admission struct {
	calls, requestBytes, replyBytes *quota.Counter
	working, heavy                  *quota.Semaphore
	rates                           quota.Rates
}

func newAdmission() *admission {
	return &admission{
		calls:        quota.NewCounter(CallsInFlight, "calls in flight"),
		requestBytes: quota.NewCounter(BytesInFlight, "bytes of requests"),
		replyBytes:   quota.NewCounter(UnreadReplyBytes, "bytes of unread replies"),
		working:      quota.NewSemaphore(CallsAtWork),
		heavy:        quota.NewSemaphore(HeavyCallsAtWork),
	}
}

// holderOf says whose limits a call counts against. Reserved calls have limits of their own, which
// are separate for owner keys, for admin keys with no restriction, and for the other keys. So no
// number of keys can delay a key with more rights that revokes them.
func holderOf(p access.Principal, c cost) quota.Holder {
	h := p.Holder()
	switch {
	case !c.reserved:
	case p.Owner:
		h.Tenant += "/owners"
	case p.Role == apiv1.Role_ROLE_ADMIN && !p.Restricted() && len(p.CommandTypes) == 0:
		h.Tenant += "/admins"
	default:
		h.Tenant += "/others"
	}
	return h
}

// ticket is what one call holds of its key's share. Until endWork, only the call's goroutine may use it.
type ticket struct {
	admission *admission
	holder    quota.Holder
	bytes     int
	// semaphore is the one of which the call holds a slot, or nil.
	semaphore *quota.Semaphore
}

// enter counts a call, or refuses it. The caller must call endWork and then leave on the ticket.
func (a *admission) enter(h quota.Holder) (*ticket, error) {
	if err := a.calls.Take(h, 1); err != nil {
		return nil, err
	}
	return &ticket{admission: a, holder: h}, nil
}

// hold waits for a slot, unless the call has one of that kind. It first gives back a slot of another kind.
func (t *ticket) hold(ctx context.Context, kind slot) error {
	var wanted *quota.Semaphore
	switch kind {
	case workSlot:
		wanted = t.admission.working
	case heavySlot:
		wanted = t.admission.heavy
	}
	if wanted == t.semaphore {
		return nil
	}
	t.releaseSlot()
	if wanted != nil {
		if err := wanted.Acquire(ctx, t.holder); err != nil {
			return err
		}
	}
	t.semaphore = wanted
	return nil
}

// releaseSlot lets another call be worked on. A call does this before it begins a long wait.
func (t *ticket) releaseSlot() {
	if t.semaphore != nil {
		t.semaphore.Release(t.holder)
		t.semaphore = nil
	}
}

// reserve counts a large request's bytes until endWork, or refuses them.
func (t *ticket) reserve(size int) error {
	if size <= SmallRequestBytes {
		return nil
	}
	if err := t.admission.requestBytes.Take(t.holder, size); err != nil {
		return err
	}
	t.bytes += size
	return nil
}

// endWork gives back the slot and the request's bytes, when the call's handler returns.
func (t *ticket) endWork() {
	t.releaseSlot()
	if t.bytes > 0 {
		t.admission.requestBytes.Release(t.holder, t.bytes)
	}
}

// leave stops counting the call, when its stream has closed.
func (t *ticket) leave() { t.admission.calls.Release(t.holder, 1) }
