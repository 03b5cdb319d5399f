package engine

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/jobs"
	"github.com/yakgate/yakgate/jobs/lifecycle"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func (h *host) enqueueWithKey(key string) string {
	time.Sleep(time.Second)
	req := h.shell()
	req.IdempotencyKey = key
	return h.enqueue(req)
}

// keyWithPrefix returns an idempotency key for another job whose ID begins with the same 4 characters as id.
func (h *host) keyWithPrefix(id string) string {
	for i := 0; ; i++ {
		key := fmt.Sprint("like-", i)
		if other := jobs.ID(operator.TenantID, h.identity.ServerID, key); other[:4] == id[:4] && other[:8] != id[:8] {
			return key
		}
	}
}

func TestAListByTimeReadsNoJobOutsideIt(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		a, b, c, d := h.enqueueWithKey("a"), h.enqueueWithKey("b"), h.enqueueWithKey("c"), h.enqueueWithKey("d")
		since, until := h.job(b).GetCreatedAt(), h.job(d).GetCreatedAt()
		year := func(n int) *timestamppb.Timestamp { return timestamppb.New(time.Date(n, 1, 1, 0, 0, 0, 0, time.UTC)) }
		h.wantListed(&apiv1.ListJobsRequest{Since: year(1), Until: year(9999)}, d, c, b, a)
		h.wantListed(&apiv1.ListJobsRequest{Since: year(9000)})
		h.wantListed(&apiv1.ListJobsRequest{Until: year(1900)})
		h.wantListed(&apiv1.ListJobsRequest{Since: since, IdempotencyKey: "a"})
		h.forbidReading(d)
		h.wantListed(&apiv1.ListJobsRequest{Until: until, ServerId: "web"}, c, b, a)
		h.forbidReading(a)
		h.wantListed(&apiv1.ListJobsRequest{Since: since, Until: until, PageSize: 1}, c, b)
		for field, req := range map[string]*apiv1.ListJobsRequest{
			"until": {Since: until, Until: since}, "since": {Since: &timestamppb.Timestamp{Nanos: -1}}, "id_prefix": {IdPrefix: "web"},
		} {
			expect.Fault(t, expect.Err(h.List(t.Context(), operator, req)), fault.InvalidArgs, field)
		}
	})
}

func TestAListByKeyOrByIDReadsOnlyTheJobsThatMatch(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		first, second := h.enqueueWithKey("deploy"), enrol(t, h.Service, "db").enqueueWithKey("deploy")
		like := h.enqueueWithKey(h.keyWithPrefix(first))
		h.forbidReading(like)
		h.wantListed(&apiv1.ListJobsRequest{IdempotencyKey: "deploy", PageSize: 1}, second, first)
		h.wantListed(&apiv1.ListJobsRequest{IdempotencyKey: "deploy", ServerId: "db"}, second)
		h.wantListed(&apiv1.ListJobsRequest{IdempotencyKey: "Deploy"})
		h.wantListed(&apiv1.ListJobsRequest{IdPrefix: strings.ToUpper(first[:10])}, first)
		h.wantListed(&apiv1.ListJobsRequest{IdPrefix: first}, first)
		h.forbidReading(second)
		h.wantListed(&apiv1.ListJobsRequest{IdPrefix: first[:4], ServerId: "web", PageSize: 1}, like, first)
	})
}

func TestAListFiltersByWhoOrdered(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.enqueue(h.shell())
		id := must(h.Enqueue(t.Context(), reviewer, h.shell())).GetId()
		for _, name := range []string{reviewer.Name, reviewer.KeyID, reviewer.Actor()} {
			h.wantListed(&apiv1.ListJobsRequest{OrderedBy: name}, id)
		}
		h.wantListed(&apiv1.ListJobsRequest{OrderedBy: "review"})
	})
}

func TestAUniquePrefixNamesAJob(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		ctx, id := t.Context(), h.enqueueWithKey("one")
		transient := h.request("PING", "")
		transient.IdempotencyKey = h.keyWithPrefix(id)
		done := begin(func() (*apiv1.Job, error) { return h.RunAndWait(ctx, operator, transient, nil) })
		h.finish("")
		must(0, (<-done).err)
		if got := h.job(strings.ToUpper(id[:4])).GetId(); got != id {
			t.Errorf("the prefix names %s", got)
		}

		h.pass(2 * lifecycle.TransientRetention)
		like := h.enqueueWithKey(h.keyWithPrefix(id))
		expect.Fault(t, expect.Err(h.Get(ctx, operator, id[:4])), fault.InvalidArgs, like)
		stranger, restricted := operator, operator
		stranger.TenantID, restricted.Selector = "another", must(selector.Parse("env=elsewhere"))
		expect.Fault(t, expect.Err(h.Get(ctx, stranger, id[:4])), fault.NotFound, "begins with")
		expect.Fault(t, expect.Err(h.Get(ctx, restricted, id[:4])), fault.NotFound, "begins with")
		if job := h.cancel(like[:8]); job.GetId() != like || job.GetState() != lifecycle.Cancelled {
			t.Errorf("the cancel gives %v", job)
		}

		reads := 0
		h.spy().onScan = func() { t.Error("a whole ID costs a scan") }
		h.spy().onGet = func([]string) error {
			reads++
			return nil
		}
		if h.job(id); reads != 1 {
			t.Errorf("a whole ID costs %d reads", reads)
		}
	})
}

func TestAListDescribesEachJobWithoutReadingALargeOrder(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		large := h.enqueue(h.request("SHELL", `{"command": "psql", "env": {"A": "`+strings.Repeat("x", inlineBytes)+`"}}`))
		time.Sleep(time.Second)
		small := h.enqueue(h.request("SHELL", `{"command": "uptime", "secret_env": {"A": "hunter2"}}`))
		descriptions := func() (got []string) {
			for _, job := range must(h.List(t.Context(), operator, new(apiv1.ListJobsRequest))).GetJobs() {
				got = append(got, job.GetDescription())
			}
			return got
		}
		if h.job(large).GetDescription()+h.job(small).GetDescription() != "" {
			t.Error("a job has both its args and a description")
		}
		for _, job := range must(h.List(t.Context(), ownOutput, new(apiv1.ListJobsRequest))).GetJobs() {
			if job.GetDescription() != "" {
				t.Errorf("a withheld job is described as %q", job.GetDescription())
			}
		}
		h.spy().onGet = func(keys []string) error {
			if slices.Contains(keys, orderPrefix+large) {
				t.Error("the large order was read")
			}
			return nil
		}
		want := []string{"uptime", "psql"}
		if got := descriptions(); !slices.Equal(got, want) {
			t.Errorf("got %q", got)
		}

		h.spy().onGet = nil
		must(0, store.Update(t.Context(), h.Store, h.partition(), func(tx *store.Txn) error {
			record := must(readState(t.Context(), h.Store, large))
			record.Job.Description = ""
			tx.Save(jobKey(large), record)
			return nil
		}))
		if got := descriptions(); !slices.Equal(got, want) {
			t.Errorf("without a stored description, got %q", got)
		}
	})
}

func TestADescriptionIsTheArgsThatMatter(t *testing.T) {
	for _, c := range [][3]string{
		{"PING", `{}`, ""},
		{"SHELL", `{"command":"cd /srv\n\n  make   all\n","user":"www"}`, "cd /srv ↵ make all"},
		{"SHELL", `{"command":"echo \u001b[2J\u202e"}`, "echo \ufffd[2J\ufffd"},
		{"SHELL", `{"command":"` + strings.Repeat("é", 200) + `"}`, strings.Repeat("é", DescriptionLength-1) + "…"},
		{"SITE_DELETE", `{"domain":"a.example","dry_run":true,"purge":false}`, "(dry run) a.example"},
		{"SSL_ISSUE", `{"domains":["a.example","b.example"]}`, "a.example b.example"},
		{"MINE", `{"n":3,"password":"[secret]"}`, "n=3 password=[secret]"},
	} {
		if got := Description(c[0], c[1]); got != c[2] {
			t.Errorf("%s %s is described as %q, want %q", c[0], c[1], got, c[2])
		}
	}
	for _, spec := range commandspec.Builtins() {
		if len(describingArgs[spec.Type]) == 0 && spec.Type != commandspec.Ping {
			t.Errorf("describingArgs lacks %s", spec.Type)
		}
	}
}

func FuzzADescriptionIsOneShortLine(f *testing.F) {
	f.Add(`{"command":"a\r\n\tb\u2028\u0000","k":[1]}`)
	f.Fuzz(func(t *testing.T, args string) {
		for _, commandType := range []string{"SHELL", "MINE"} {
			got := Description(commandType, args)
			hidden := strings.ContainsFunc(got, func(r rune) bool { return !unicode.IsGraphic(r) })
			if hidden || !utf8.ValidString(got) || utf8.RuneCountInString(got) > DescriptionLength {
				t.Errorf("got %q", got)
			}
		}
	})
}

func TestAPrefixOfTooManyJobsIsRefusedAndStillListed(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		id := h.enqueue(h.shell())
		eachFiller := func(do func(tx *store.Txn, key string)) {
			must(0, store.Update(t.Context(), h.Store, h.partition(), func(tx *store.Txn) error {
				for i := range PrefixScan {
					do(tx, jobKey(fmt.Sprint(id[:4], "-", i)))
				}
				return nil
			}))
		}
		eachFiller(func(tx *store.Txn, key string) { tx.Put(key, nil) })
		expect.Fault(t, expect.Err(h.Get(t.Context(), operator, id[:4])), fault.InvalidArgs, "give more of the ID")
		h.wantListed(&apiv1.ListJobsRequest{IdPrefix: id[:4]}, id)
		h.wantState(lifecycle.Dispatched, id[:5])
		eachFiller((*store.Txn).Delete)
	})
}
