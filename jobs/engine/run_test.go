package engine

import (
	"context"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func TestATransientJobLeavesNoTrace(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h, ctx, printed := enrol(t, s, "web"), t.Context(), ""
		h.connect()
		events := h.events()
		done := begin(func() (*apiv1.Job, error) {
			return s.RunAndWait(ctx, operator, h.request("PING", ""), func(c *apiv1.OutputChunk) error { printed += string(c.GetData()); return nil })
		})
		h.finish("pong")
		if got := <-done; got.err != nil || got.job.GetState() != lifecycle.Succeeded || printed != "pong" || !h.requests[0].GetTransient() {
			t.Fatalf("got %v and %q from %v", got, printed, h.requests)
		}
		if listed := must(s.List(ctx, operator, new(apiv1.ListJobsRequest))); len(listed.GetJobs()) > 0 || h.events() != events {
			t.Errorf("it is listed (%v), or has %d events", listed, h.events()-events)
		}
		h.pass(lifecycle.TransientRetention + time.Second)
		h.wantNothingStored()
	})
}

func TestAskingDoesNotWaitForAnAgentThatIsAway(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h, began := enrol(t, s, "web"), time.Now()
		if _, err := s.RunAndWait(t.Context(), operator, h.request("PING", ""), nil); !fault.Is(err, fault.Unavailable) || time.Since(began) > 0 {
			t.Errorf("got %v after %s", err, time.Since(began))
		}
		if h.connect(); len(h.requests) > 0 {
			t.Errorf("on its return the agent got %v", h.requests)
		}
	})
}

func TestAJobIsCancelledWhenItsReaderGivesUp(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h := enrol(t, s, "web")
		h.connect()
		if _, err := s.RunAndWait(t.Context(), operator, h.request("PING", ""), nil); !fault.Is(err, fault.Timeout) {
			t.Errorf("a silent agent gave %v", err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		done := begin(func() (*apiv1.Job, error) { return s.RunAndWait(ctx, operator, h.request("PING", ""), nil) })
		cancel()
		if <-done; len(h.requests) != 2 {
			t.Fatalf("the agent got %v", h.requests)
		}
		for _, request := range h.requests {
			if job := must(s.Get(t.Context(), operator, request.GetJobId())); job.GetState() != lifecycle.Cancelled {
				t.Errorf("the job is %s", job.GetState())
			}
		}
	})
}

func beyondTables(call string) string { return `{"sql": "SELECT * FROM ` + call + `('/bin/id')"}` }

func TestAQueryThatReachesAShellOrAFileIsNeverTransient(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h := enrol(t, s, "web")
		h.connect()
		for i, call := range []string{"shell", "read_file"} {
			events := h.events()
			done := begin(func() (*apiv1.Job, error) {
				return s.RunAndWait(t.Context(), operator, h.request("QUERY", beyondTables(call)), nil)
			})
			h.finish("root")
			if <-done; h.requests[i].GetTransient() || h.events() == events {
				t.Errorf("%v has %d events", h.requests[i], h.events()-events)
			}
		}
	})
}

func TestAShellWhoseAnswerIsLostIsUnknownOnlyIfItWasGranted(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h := enrol(t, s, "web")
		h.connect()
		ask := func() (*apiv1.Job, error) {
			return s.RunAndWait(t.Context(), operator, h.request("QUERY", beyondTables("shell")), nil)
		}
		if _, err := ask(); !fault.Is(err, fault.Timeout) {
			t.Errorf("one that never started gave %v", err)
		}
		done := begin(ask)
		ack := &agentv1.CommandAck{JobId: h.requests[1].GetJobId(), Accepted: true, Start: &agentv1.Start{Id: make([]byte, 16)}}
		must(0, h.link.Handle(t.Context(), []Report{{Message: ack}}))
		if err := (<-done).err; !fault.Is(err, fault.OutcomeUnknown) || fault.IsRetryable(err) {
			t.Errorf("one that started gave %v", err)
		}
	})
}

func TestAQueryNeedsThePermissionOfWhatItUses(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h, analyst, ctx := enrol(t, s, "web"), operator, t.Context()
		analyst.CommandTypes = []string{"QUERY"}
		must(s.Enqueue(ctx, analyst, h.request("QUERY", `{"sql": "SELECT 1"}`)))
		for _, call := range []string{"shell", "read_file"} {
			req := h.request("QUERY", beyondTables(call))
			req.IdempotencyKey = call
			theirs := must(s.Enqueue(ctx, operator, req))
			if _, err := s.Enqueue(ctx, analyst, req); !fault.Is(err, fault.Forbidden) {
				t.Errorf("enqueueing %s gave %v", call, err)
			}
			if _, err := s.Cancel(ctx, analyst, &apiv1.CancelJobRequest{Id: theirs.GetId()}); !fault.Is(err, fault.Forbidden) {
				t.Errorf("cancelling %s gave %v", call, err)
			}
		}
	})
}

func TestAnEnqueueThatWaitsAnswersWithTheJobAsItThenIs(t *testing.T) {
	withService(t, func(t *testing.T, s *Service) {
		h := enrol(t, s, "web")
		h.connect()
		req := h.request("PING", "")
		req.Wait = durationpb.New(time.Hour)
		enqueue := func() (*apiv1.Job, error) { return s.Enqueue(t.Context(), operator, req) }
		done, began := begin(enqueue), time.Now()
		h.finish("pong")
		if got := <-done; got.job.GetResult().GetOutput() != "pong" || time.Since(began) > 0 {
			t.Errorf("a quick job gave %v after %s", got, time.Since(began))
		}
		if job := must(enqueue()); job.GetState() != lifecycle.Dispatched || time.Since(began) != EnqueueWait {
			t.Errorf("a slow job is %s after %s", job.GetState(), time.Since(began))
		}
	})
}
