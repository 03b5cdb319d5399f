// Package quota limits what API keys hold and how fast they act, on one gateway.
//
// A Counter or a Semaphore has one limit for each tenant. No key can take all of that limit, so a key
// that misbehaves leaves room for the tenant's other keys. Memory is kept only for keys that are active.
package quota

import (
	"strings"
	"sync"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Detail is the detail in which an error names the limit that caused it.
const Detail = "limit"

// Holder is an API key, in the tenant where it acts.
type Holder struct{ Tenant, Key string }

// Share is the most that one key may hold of a limit that no other key uses.
func Share(limit int) int {
	reserve := max(limit/KeyReserve, KeyReserveSlots)
	if limit <= reserve {
		return min(limit, 1)
	}
	return limit - reserve
}

// ledger records how much each tenant and each key holds.
type ledger struct {
	tenants map[string]int
	keys    map[Holder]int
}

// fits reports whether a key may hold n more.
func (l *ledger) fits(limit int, h Holder, n int) bool {
	others := l.tenants[h.Tenant] - l.keys[h]
	return l.keys[h]+n <= Share(limit-others)
}

func (l *ledger) add(h Holder, n int) {
	if l.keys == nil {
		l.tenants = map[string]int{}
		l.keys = map[Holder]int{}
	}
	l.tenants[h.Tenant] += n
	l.keys[h] += n
	if l.tenants[h.Tenant] == 0 {
		delete(l.tenants, h.Tenant)
	}
	if l.keys[h] == 0 {
		delete(l.keys, h)
	}
}

// Counter refuses a key that asks for more than its share. It is safe for concurrent use.
type Counter struct {
	limit int
	unit  string

	mu   sync.Mutex // guards held
	held ledger
}

// NewCounter returns a Counter with a limit for each tenant. unit says in errors what is counted,
// as in "calls in flight".
func NewCounter(limit int, unit string) *Counter { return &Counter{limit: limit, unit: unit} }

// Take counts n against a key until Release, or returns a retryable ERR_LIMIT_EXCEEDED.
func (c *Counter) Take(h Holder, n int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.held.fits(c.limit, h, n) {
		c.held.add(h, n)
		return nil
	}
	return fault.New(fault.LimitExceeded,
		"the API key has %d %s on this gateway and may have no more, because its tenant has %d of a limit of %d "+
			"and some are kept for other keys; have fewer at once",
		c.held.keys[h], c.unit, c.held.tenants[h.Tenant], c.limit,
	).With(Detail, strings.ReplaceAll(strings.ToLower(c.unit), " ", "_")).After(time.Second)
}

// Release gives back what Take counted.
func (c *Counter) Release(h Holder, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.held.add(h, -n)
}

// Held is how much a key holds.
func (c *Counter) Held(h Holder) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.held.keys[h]
}
