package server

import (
	"context"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// admission bounds what each tenant's calls hold, so that one tenant cannot take
// the gateway's memory, or get ahead of the others by making more calls at once.
type admission struct {
	mu      sync.Mutex // guards tenants, and their counts
	tenants map[string]*tenantLoad
}

type tenantLoad struct {
	calls, bytes int
	// turns has a value for each call that is being read or worked on.
	turns chan struct{}
}

// pass is one call's share of its tenant's load. It belongs to the call's goroutine.
type pass struct {
	admission *admission
	load      *tenantLoad
	bytes     int
	hasTurn   bool
}

// enter counts a call in, unless its tenant has too many. The call must then leave.
func (a *admission) enter(tenantID string) (*pass, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.tenants == nil {
		a.tenants = map[string]*tenantLoad{}
	}
	load := a.tenants[tenantID]
	if load == nil {
		load = &tenantLoad{turns: make(chan struct{}, CallsAtWork)}
		a.tenants[tenantID] = load
	}
	if load.calls >= CallsInFlight {
		return nil, fault.New(fault.LimitExceeded,
			"the tenant has %d calls in flight on this gateway, which is the limit; make fewer at once", CallsInFlight).After(time.Second)
	}
	load.calls++
	return &pass{admission: a, load: load}, nil
}

// read waits for a turn, and only then has the request decoded. Until then, flow
// control leaves all but its first bytes with the caller.
func (p *pass) read(ctx context.Context, request any, decode func(any) error) error {
	select {
	case p.load.turns <- struct{}{}:
		p.hasTurn = true
	case <-ctx.Done():
		return ctx.Err()
	}
	if err := decode(request); err != nil {
		return err
	}
	m, _ := request.(proto.Message)
	return p.hold(proto.Size(m))
}

// hold counts bytes against the tenant until the call leaves.
func (p *pass) hold(size int) error {
	p.admission.mu.Lock()
	defer p.admission.mu.Unlock()
	if size > SmallRequestBytes && p.load.bytes+size > BytesInFlight {
		return fault.New(fault.LimitExceeded,
			"the tenant has %d bytes of requests in flight on this gateway, and the limit is %d; make fewer large calls at once",
			p.load.bytes, BytesInFlight).After(time.Second)
	}
	p.bytes, p.load.bytes = p.bytes+size, p.load.bytes+size
	return nil
}

// yield gives up the turn, as a call does that goes on to wait.
func (p *pass) yield() {
	if p.hasTurn {
		p.hasTurn = false
		<-p.load.turns
	}
}

func (p *pass) leave() {
	p.yield()
	p.admission.mu.Lock()
	defer p.admission.mu.Unlock()
	p.load.calls, p.load.bytes = p.load.calls-1, p.load.bytes-p.bytes
}
