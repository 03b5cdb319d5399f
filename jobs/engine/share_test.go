package engine

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// fullStore has room only for the commits that may use the whole reserve.
type fullStore struct{ store.Store }

func (s fullStore) Commit(ctx context.Context, c store.Commit) error {
	if c.Changes() && store.ShareOf(ctx) != store.WholeReserve {
		return store.ErrFull
	}
	return s.Store.Commit(ctx, c)
}

func (h *host) fillStore() { h.spy().Store = fullStore{h.spy().Store} }

func TestAFullStoreTakesOnlyTheCancelOutOfASharedCommit(t *testing.T) {
	for name, cancelLeads := range map[string]bool{"the cancel leads": true, "the enqueue leads": false} {
		t.Run(name, func(t *testing.T) {
			withHost(t, func(t *testing.T, h *host) {
				h.enqueue(h.shell())
				queued := h.enqueue(h.shell())
				before := h.events()
				h.fillStore()
				proceed, _ := h.holdCommits()
				refused := []chan answer{h.beginEnqueue(t.Context(), h.shell())} // The next calls queue behind it.
				if !cancelLeads {
					refused = append(refused, h.beginEnqueue(t.Context(), h.shell()))
				}
				cancel := begin(func() (*apiv1.Job, error) {
					return h.Cancel(t.Context(), operator, &apiv1.CancelJobRequest{Id: queued})
				})
				refused = append(refused, h.beginEnqueue(t.Context(), h.shell()))
				close(proceed)
				for _, done := range refused {
					if err := (<-done).err; !errors.Is(err, store.ErrFull) {
						t.Errorf("an enqueue gave %v", err)
					}
				}
				if err := (<-cancel).err; err != nil {
					t.Fatal(err)
				}
				h.wantState(lifecycle.Cancelled, queued)
				if added := h.events() - before; added != 1 {
					t.Errorf("one cancel has added %d events", added)
				}
			})
		})
	}
}

func TestACancelReachesAnAgentWhoseOutputWaitsForRoom(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		h.start(id, 1)
		h.fillStore()
		other := must(New(h.Config))
		must(other.Cancel(t.Context(), operator, &apiv1.CancelJobRequest{Id: id}))
		output := Report{Message: &agentv1.CommandLog{JobId: id, Seq: 1, Data: []byte("output")}}
		if err := h.link.Handle(t.Context(), []Report{output}); !errors.Is(err, store.ErrFull) || len(h.cancels) != 1 {
			t.Errorf("the output gave %v, and the agent has got %d cancels", err, len(h.cancels))
		}
	})
}

func TestACancelReachesAnAgentThatReturnsWhileItsNextJobWaitsForRoom(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		h.start(id, 1)
		h.link.Detach()
		h.cancel(id)
		next := h.enqueue(h.inLane("other"))
		h.fillStore()
		link := h.Attach(h.link.claim, nil, h)
		if err := link.Handle(t.Context(), nil); !errors.Is(err, store.ErrFull) || len(h.cancels) != 1 {
			t.Errorf("the connection gave %v, and the agent has got %d cancels", err, len(h.cancels))
		}
		h.wantState(lifecycle.Queued, next)
	})
}

func TestAShorterRetentionAppliesToJobsThatEndedBeforeEvenInAFullStore(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		h.finish("done")
		h.fillStore()
		shorter := h.Config
		shorter.OutputRetention = 10 * time.Second
		shorter.JobRetention = 20 * time.Second
		h.Service = must(New(shorter))
		defer h.runInBackground()()
		time.Sleep(15 * time.Second)
		if result := h.job(id).GetResult(); !result.GetOutputExpired() {
			t.Errorf("past its retention the result is %v", result)
		}
		time.Sleep(10 * time.Second)
		expect.Fault(t, expect.Err(h.Get(t.Context(), operator, id)), fault.NotFound, "retention")
		h.wantNothingStored()
	})
}
