package engine

import (
	"context"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/store"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing/frames"
)

// network joins several gateways to one store. It delays their calls, and carries their hints.
type network struct {
	config Config

	mu sync.Mutex // guards the fields below
	// random is nil unless delays vary and hints are lost.
	random      *rand.Rand
	subscribers map[*subscriber]bool
	conflicts   int
}

type subscriber struct {
	handle *handle
	topic  string
	wake   func(store.Wake)
}

// handle is one gateway's way to the store.
type handle struct {
	store.Store
	*network
	roundTrip time.Duration
}

func newNetwork(s *Service) *network {
	return &network{config: s.Config, subscribers: map[*subscriber]bool{}}
}

// gateway returns one more gateway, at a distance from the store.
func (n *network) gateway(roundTrip time.Duration) *Service {
	c := n.config
	c.Store, c.Access = &handle{c.Store, n, roundTrip}, nil
	return must(New(c))
}

func (h *handle) Shared() bool { return true }

func (h *handle) travel() {
	oneWay := h.roundTrip / 2
	h.mu.Lock()
	if h.random != nil {
		oneWay = time.Duration(h.random.ExpFloat64() * float64(oneWay))
	}
	h.mu.Unlock()
	time.Sleep(oneWay)
}

func (h *handle) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	h.travel()
	defer h.travel()
	return h.Store.Get(ctx, p, keys...)
}

func (h *handle) GetSome(ctx context.Context, p store.Partition, _ int, keys ...string) ([]store.Record, error) {
	return h.Get(ctx, p, keys...)
}

func (h *handle) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	h.travel()
	defer h.travel()
	return h.Store.Scan(ctx, p, r)
}

func (h *handle) Commit(ctx context.Context, c store.Commit) error {
	h.travel()
	defer h.travel()
	err := h.Store.Commit(ctx, c)
	h.mu.Lock()
	defer h.mu.Unlock()
	if err != nil {
		h.conflicts++
		return err
	}
	for _, hint := range c.Hints {
		for s := range h.subscribers {
			if s.handle != h && s.topic == hint.Topic && (h.random == nil || h.random.IntN(3) > 0) {
				time.AfterFunc(s.handle.roundTrip/2, func() { s.wake(store.Wake{Payload: hint.Payload}) })
			}
		}
	}
	return nil
}

func (h *handle) Subscribe(_ store.Partition, topic string, wake func(store.Wake)) func() {
	s := &subscriber{h, topic, wake}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.subscribers[s] = true
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.subscribers, s)
	}
}

// liveAgent answers each request by itself. A PING succeeds at once. Any other command prints until it is cancelled.
type liveAgent struct {
	wake chan struct{}

	mu      sync.Mutex // guards the fields below
	reports []Report
	// requested has each job once, in the order of the requests.
	requested []string
	seen      map[string]bool
	// printing has the number of each running command's last report.
	printing map[string]uint64
}

// serve moves a connected host to a gateway, and answers for it until stop is called.
func serve(t *testing.T, h *host, gateway *Service) (a *liveAgent, stop func()) {
	a = &liveAgent{wake: make(chan struct{}, 1), seen: map[string]bool{}, printing: map[string]uint64{}}
	h.link.Detach()
	link := gateway.Attach(h.link.claim, nil, a)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { must(0, gateway.Run(ctx)) })
	running.Go(func() {
		for ctx.Err() == nil {
			if err := link.Handle(t.Context(), a.takeReports()); err != nil {
				t.Errorf("the agent's reports were not stored: %v", err)
			}
			select {
			case <-a.wake:
			case <-ctx.Done():
			}
		}
	})
	return a, func() {
		cancel()
		running.Wait()
		time.Sleep(time.Second) // the last hints arrive
	}
}

func (a *liveAgent) Busy() bool { return false }

func (a *liveAgent) Wake() {
	select {
	case a.wake <- struct{}{}:
	default:
	}
}

func (a *liveAgent) Send(_ agentv1.EventType, m frames.Message, _ string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch m := m.(type) {
	case *agentv1.CommandRequest:
		id := m.GetJobId()
		if !a.seen[id] {
			a.seen[id] = true
			a.requested = append(a.requested, id)
		}
		if m.GetType() == "PING" {
			a.report(&agentv1.CommandResult{JobId: id, Seq: 1})
		} else {
			a.printing[id] = 0
			a.report(startRequest(id, 1))
		}
	case *agentv1.CommandCancel:
		if seq, ok := a.printing[m.GetJobId()]; ok {
			delete(a.printing, m.GetJobId())
			a.report(&agentv1.CommandError{JobId: m.GetJobId(), Seq: seq + 1, Error: &agentv1.Error{Code: agentv1.ErrorCode_ERR_CANCELLED}})
		}
	}
}

func (a *liveAgent) report(m frames.Message) {
	a.reports = append(a.reports, Report{Message: m, Frame: new(agentv1.Frame)})
	a.Wake()
}

func (a *liveAgent) takeReports() []Report {
	a.mu.Lock()
	defer a.mu.Unlock()
	for id := range a.printing {
		a.printing[id]++
		a.report(&agentv1.CommandLog{JobId: id, Seq: a.printing[id], Data: []byte(".")})
	}
	reports := a.reports
	a.reports = nil
	return reports
}

func (a *liveAgent) order() []string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.requested
}
