package issuer

import (
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// source is what attempts are counted against. Many agents may share an address, behind NAT or a load balancer. So only
// an attempt without a genuine credential counts against the address alone. An attempt with a genuine credential is
// never refused because of that count.
type source struct {
	network netip.Addr
	// credential is a token's or an agent's ID.
	credential string
}

func sourceOf(remote string) source {
	if host, _, err := net.SplitHostPort(remote); err == nil {
		remote = host
	}
	address, _ := netip.ParseAddr(remote) // all malformed addresses share the zero value
	address = address.Unmap()
	if address.Is6() {
		address = netip.PrefixFrom(address, 64).Masked().Addr() // one machine may own a /64
	}
	return source{network: address}
}

// throttle is a leaky bucket for each source, stored as the time at which the bucket will be empty.
type throttle struct {
	mu      sync.Mutex
	emptyAt map[source]time.Time
}

// check refuses a source that has no attempts left.
func (t *throttle) check(s source) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.refusal(s)
}

// spend counts an attempt, or refuses a source that has none left.
func (t *throttle) spend(s source) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.refusal(s); err != nil {
		return err
	}
	if t.emptyAt == nil {
		t.emptyAt = map[source]time.Time{}
	}
	at, known := t.emptyAt[s]
	if !known && len(t.emptyAt) >= EnrolmentSources {
		for other := range t.emptyAt { // in random order
			delete(t.emptyAt, other)
			break
		}
	}
	if now := time.Now(); at.Before(now) {
		at = now
	}
	t.emptyAt[s] = at.Add(EnrolmentRefill)
	return nil
}

// fail counts a failed attempt and returns its error. If the source had no attempts left, fail returns that refusal.
func (t *throttle) fail(s source, failure error) error {
	if err := t.spend(s); err != nil {
		limit := fault.From(err)
		limit.Message += " (this one failed too: " + failure.Error() + ")"
		return limit
	}
	return failure
}

func (t *throttle) refusal(s source) error {
	const allowance = (EnrolmentAttempts - 1) * EnrolmentRefill
	if owed := time.Until(t.emptyAt[s]); owed > allowance {
		wait := owed - allowance + time.Millisecond
		return fault.New(fault.LimitExceeded, "too many attempts to get a certificate; wait before the next").After(wait)
	}
	return nil
}
