package engine

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestListingFiltersAndPagesNewestFirst(t *testing.T) {
	withHost(t, func(t *testing.T, web *host) {
		db := enrol(t, web.Service, "db")
		for i, h := range []*host{web, db, web, db, web} {
			req := h.shell()
			req.IdempotencyKey = fmt.Sprint(i)
			req.Metadata = map[string]string{"third": fmt.Sprint(i % 3)}
			h.enqueue(req)
			time.Sleep(time.Second)
		}
		for want, req := range map[string]*apiv1.ListJobsRequest{
			"43210": {},
			"31":    {ServerId: "db"},
			"41":    {Metadata: map[string]string{"third": "1"}},
			"4":     {ServerId: "web", Metadata: map[string]string{"third": "1"}},
			"4321":  {States: []apiv1.JobState{lifecycle.Queued}},
			"":      {Type: "ping"},
		} {
			got := ""
			for job, err := range paging.All(func(token string) ([]*apiv1.Job, string, error) {
				req.PageSize, req.PageToken = 2, token
				page, err := web.List(t.Context(), operator, req)
				if len(page.GetJobs()) > 2 {
					t.Errorf("a page has %d jobs", len(page.GetJobs()))
				}
				return page.GetJobs(), page.GetNextPageToken(), err
			}) {
				got += must(job, err).GetIdempotencyKey()
			}
			if got != want {
				t.Errorf("%v lists %q, want %q", req, got, want)
			}
		}
	})
}

func TestAJobDoesNotExistForACallerWhoMayNotSeeIt(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id, otherTenant, restricted := h.enqueue(h.shell()), operator, operator
		otherTenant.TenantID = uuid.NewString()
		restricted.Selector = must(selector.Parse("env=prod"))
		for _, p := range []access.Principal{otherTenant, restricted} {
			expect.Fault(t, expect.Err(h.Get(t.Context(), p, id)), fault.NotFound, "no job")
			expect.Fault(t, expect.Err(h.Cancel(t.Context(), p, &apiv1.CancelJobRequest{Id: id})), fault.NotFound, "no job")
			if page := must(h.List(t.Context(), p, new(apiv1.ListJobsRequest))); len(page.GetJobs()) > 0 {
				t.Errorf("the caller lists %v", page)
			}
		}
	})
}

func TestOutputIsPagedInOrderWithoutRepeats(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.request("PING", ""))
		for _, seq := range []uint64{1, 2, 2, 3} {
			h.report(&agentv1.CommandLog{JobId: id, Seq: seq, Data: fmt.Append(nil, seq)})
		}
		var pages []string
		for req := (&apiv1.GetJobOutputRequest{Id: id, PageSize: 2}); len(pages) == 0 || req.GetPageToken() != ""; {
			page, text := must(h.Output(t.Context(), operator, req)), ""
			for _, chunk := range page.GetChunks() {
				text += string(chunk.GetData())
			}
			pages = append(pages, text)
			req.PageToken = page.GetNextPageToken()
		}
		if !slices.Equal(pages, []string{"12", "3"}) {
			t.Errorf("the pages are %q", pages)
		}
	})
}

func TestWaitReturnsAtTheJobsEndOrAtItsTimeout(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id, began := h.enqueue(h.shell()), time.Now()
		wait := func() (*apiv1.Job, error) {
			return h.Wait(t.Context(), operator, &apiv1.WaitJobRequest{Id: id, Timeout: durationpb.New(5 * time.Second)})
		}
		if job := must(wait()); job.GetState() != lifecycle.Dispatched || time.Since(began) != 5*time.Second {
			t.Errorf("the job is %s after %s", job.GetState(), time.Since(began))
		}
		done := begin(wait)
		h.finish("done")
		if got := <-done; got.job.GetResult().GetOutput() != "done" || time.Since(began) != 5*time.Second {
			t.Errorf("got %v after %s", got, time.Since(began))
		}
	})
}

func TestWaitSeesAnotherGatewaysCommitWithoutAHint(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id, other, began := h.enqueue(h.shell()), must(New(h.Config)), time.Now()
		done := begin(func() (*apiv1.Job, error) { return other.Wait(t.Context(), operator, &apiv1.WaitJobRequest{Id: id}) })
		h.succeed(id)
		if got := <-done; got.job.GetState() != lifecycle.Succeeded || time.Since(began) > watchPoll {
			t.Errorf("got %v after %s", got, time.Since(began))
		}
	})
}

func TestWatchSendsEachStateAndAllOutputBeforeTheLast(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		var seen []string
		done := begin(func() (*apiv1.Job, error) {
			return nil, h.Watch(t.Context(), operator, &apiv1.WatchJobRequest{Id: id}, func(r *apiv1.WatchJobResponse) error {
				if r.GetJob() != nil {
					seen = append(seen, lifecycle.Word(r.GetJob().GetState()))
				} else {
					seen = append(seen, string(r.GetOutput().GetData()))
				}
				return nil
			})
		})
		h.start(id, 1)
		synctest.Wait()
		h.finish("output")
		if must(0, (<-done).err); strings.Join(seen, " ") != "dispatched running output succeeded" {
			t.Errorf("the watcher saw %q", seen)
		}
	})
}
