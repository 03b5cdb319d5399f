package server

import (
	"context"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Admission limits each tenant's concurrent calls and their bytes. So one tenant can neither
// use up the gateway's memory, nor delay other tenants by making more calls at once.
// The zero value is ready to use.
type Admission struct {
	mu      sync.Mutex // guards tenants, and the counts in each tenantLoad
	tenants map[string]*tenantLoad
}

type tenantLoad struct {
	calls, bytes int
	// working is a semaphore. A call holds it while its request is read or worked on.
	working chan struct{}
}

// Ticket is one call's share of its tenant's load. Only the call's goroutine may use it.
type Ticket struct {
	admission      *Admission
	load           *tenantLoad
	bytes          int
	holdsSemaphore bool
}

// Enter counts a call, or refuses it if its tenant has too many. The caller must call Leave
// on the ticket when the call ends.
func (a *Admission) Enter(tenantID string) (*Ticket, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.tenants == nil {
		a.tenants = map[string]*tenantLoad{}
	}
	load := a.tenants[tenantID]
	if load == nil {
		load = &tenantLoad{working: make(chan struct{}, CallsAtWork)}
		a.tenants[tenantID] = load
	}
	if load.calls >= CallsInFlight {
		return nil, fault.New(fault.LimitExceeded,
			"the tenant has %d calls in flight on this gateway, which is the limit; make fewer at once",
			CallsInFlight).After(time.Second)
	}
	load.calls++
	return &Ticket{admission: a, load: load}, nil
}

// read acquires the tenant's semaphore, and only then decodes the request. Until then, flow
// control keeps all but the first SmallRequestBytes of the request on the caller's side.
func (t *Ticket) read(ctx context.Context, request any, decode func(any) error) error {
	select {
	case t.load.working <- struct{}{}:
		t.holdsSemaphore = true
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := decode(request); err != nil {
		return err
	}
	m, _ := request.(proto.Message)
	return t.Reserve(proto.Size(m))
}

// Reserve counts a request's bytes against the tenant until Leave, or refuses them.
func (t *Ticket) Reserve(size int) error {
	t.admission.mu.Lock()
	defer t.admission.mu.Unlock()
	if size > SmallRequestBytes && t.load.bytes+size > BytesInFlight {
		return fault.New(fault.LimitExceeded,
			"the tenant has %d bytes of requests in flight on this gateway, and the limit is %d; make fewer large calls at once",
			t.load.bytes, BytesInFlight).After(time.Second)
	}
	t.bytes += size
	t.load.bytes += size
	return nil
}

// releaseSemaphore lets another call of the tenant be worked on. A call does this before it
// begins a long wait.
func (t *Ticket) releaseSemaphore() {
	if t.holdsSemaphore {
		t.holdsSemaphore = false
		<-t.load.working
	}
}

// Leave gives back everything that the call holds.
func (t *Ticket) Leave() {
	t.releaseSemaphore()
	t.admission.mu.Lock()
	defer t.admission.mu.Unlock()
	t.load.calls--
	t.load.bytes -= t.bytes
}
