package webhook

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/selector"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	tenant = "acme"
	// jobPartition is the partition in which the tests' jobs end.
	jobPartition store.Partition = 5
)

var loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}

type rig struct {
	*Service
	t     *testing.T
	admin access.Principal
}

func newStore(t *testing.T) store.Store {
	s := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "store.db")))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	return (&rig{t: t}).with(Config{
		Store: newStore(t), Keys: expect.Must(keyring.Open(dir, nil)), AllowNetworks: loopback,
	})
}

// with is another gateway.
func (r *rig) with(c Config) *rig {
	c.Reader = audit.NewReader(c.Store)
	c.Tailer = audit.NewTailer(c.Store)
	c.Cluster = cluster.New(cluster.Config{Store: sharedStore{c.Store}})
	s := New(c)
	s.retry.First = 10 * time.Millisecond
	s.rescanInterval = 50 * time.Millisecond
	return &rig{s, r.t, accesstest.Owner(tenant)}
}

// sharedStore makes the clusters on one file divide its partitions.
type sharedStore struct{ store.Store }

func (sharedStore) Shared() bool { return true }

// handOver returns a new gateway that has taken the tenant's partition from r, and left r some other.
func (r *rig) handOver() *rig {
	ctx, own := r.t.Context(), r.config.Cluster
	for { // Ownership follows from the gateways' random IDs.
		peer := r.with(r.config)
		if err := errors.Join(own.Join(ctx), peer.config.Cluster.Join(ctx)); err != nil {
			r.t.Fatal(err)
		}
		if c := peer.config.Cluster; c.Owns(store.PartitionOf(tenant)) && len(c.Owned()) < store.Partitions {
			if err := own.Refresh(ctx); err != nil {
				r.t.Fatal(err)
			}
			return peer
		}
		peer.config.Cluster.Leave(ctx)
	}
}

func (r *rig) run() (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var running sync.WaitGroup
	running.Go(func() { _ = r.config.Tailer.Run(ctx) })
	running.Go(func() { _ = r.Run(ctx) })
	stop = func() { cancel(); running.Wait() }
	r.t.Cleanup(stop)
	return stop
}

func (r *rig) create(url string, types ...string) *apiv1.CreateWebhookResponse {
	return expect.Must(r.CreateWebhook(r.t.Context(), r.admin, &apiv1.CreateWebhookRequest{Url: url, Types: types}))
}

func (r *rig) list() []*apiv1.Webhook {
	return expect.Must(r.ListWebhooks(r.t.Context(), r.admin, nil)).GetWebhooks()
}

func (r *rig) await(what string, cond func(*apiv1.Webhook) bool) (w *apiv1.Webhook) {
	r.t.Helper()
	testbed.Eventually(r.t, what, func() bool { w = r.list()[0]; return cond(w) })
	return w
}

func (r *rig) update(p store.Partition, fn func(*store.Txn)) {
	if err := store.Update(r.t.Context(), r.config.Store, p, func(tx *store.Txn) error { fn(tx); return nil }); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) log(events ...*apiv1.Event) {
	r.update(jobPartition, func(tx *store.Txn) {
		for _, e := range events {
			audit.Append(tx, e)
		}
	})
}

func (r *rig) finish(jobIDs ...string) {
	for _, id := range jobIDs {
		r.log(&apiv1.Event{Type: audit.CommandResult, TenantId: tenant, JobId: id, JobState: apiv1.JobState_JOB_STATE_SUCCEEDED})
	}
}

func (r *rig) record(id string) store.Record {
	return expect.Must(r.config.Store.Get(r.t.Context(), store.PartitionOf(tenant), prefixOf(tenant)+id))[0]
}

type message struct {
	request   *http.Request
	body      []byte
	Type      string
	Timestamp time.Time
	Data      struct {
		JobID string `json:"job_id"`
	}
}

type receiver struct {
	*httptest.Server
	t        *testing.T
	mu       sync.Mutex
	messages []message
}

// receive starts a receiver that records each request, and then calls answer if there is one.
func receive(t *testing.T, answer http.HandlerFunc) *receiver {
	r := &receiver{t: t}
	r.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		m := message{request: request}
		if m.body, _ = io.ReadAll(request.Body); json.Unmarshal(m.body, &m) != nil {
			m.Data.JobID = "not JSON"
		}
		r.mu.Lock()
		r.messages = append(r.messages, m)
		r.mu.Unlock()
		if answer != nil {
			answer(w, request)
		}
	}))
	t.Cleanup(r.Close)
	return r
}

func (r *receiver) got() (jobIDs []string, messages []message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.messages {
		jobIDs = append(jobIDs, m.Data.JobID)
	}
	return jobIDs, slices.Clone(r.messages)
}

// expect waits for the last of some jobs, and checks that exactly those came.
func (r *receiver) expect(want ...string) []message {
	r.t.Helper()
	testbed.Eventually(r.t, fmt.Sprint("the events ", want), func() bool { got, _ := r.got(); return len(got) >= len(want) })
	got, messages := r.got()
	if !slices.Equal(got, want) {
		r.t.Fatalf("got %v, want %v", got, want)
	}
	return messages
}

func TestATenantsNewOutcomesArriveSignedAndInOrder(t *testing.T) {
	r := newRig(t)
	to := receive(t, nil)
	r.finish("before")
	r.run()
	created := r.create(strings.Replace(to.URL, "//", "//user:hush@", 1) + "/hook?token=hush")
	r.finish("first")
	r.log(
		&apiv1.Event{Type: audit.CommandResult, TenantId: "other", JobId: "theirs", JobState: apiv1.JobState_JOB_STATE_FAILED},
		&apiv1.Event{Type: audit.JobStarted, TenantId: tenant, JobId: "started", JobState: apiv1.JobState_JOB_STATE_RUNNING},
		&apiv1.Event{Type: audit.CommandAck, TenantId: tenant, JobId: "rejected", JobState: apiv1.JobState_JOB_STATE_REJECTED},
		&apiv1.Event{Type: audit.AgentStateChanged, TenantId: tenant})
	m := to.expect("first", "rejected", "")[0]

	key := expect.Must(base64.StdEncoding.DecodeString(strings.TrimPrefix(created.GetSecret(), "whsec_")))
	id, timestamp := m.request.Header.Get("webhook-id"), m.request.Header.Get("webhook-timestamp")
	_, password, _ := m.request.BasicAuth()
	if m.request.Header.Get("webhook-signature") != signature(key, id, timestamp, m.body) || len(key) != 32 ||
		time.Since(time.Unix(expect.Must(strconv.ParseInt(timestamp, 10, 64)), 0)).Abs() > wirelimit.ClockSkew ||
		m.Type != audit.CommandResult || m.Timestamp.IsZero() || m.request.RequestURI != "/hook?token=hush" || password != "hush" {
		t.Fatalf("got %v with %s", m.request, m.body)
	}

	visible := slices.Concat(r.record(created.GetWebhook().GetId()).Value, expect.Must(proto.Marshal(r.list()[0])))
	events, _, _, _ := r.config.Reader.List(t.Context(), audit.Filter{TenantID: tenant, Types: []string{audit.WebhookCreated}}, "", 1)
	if visible = append(visible, expect.Must(proto.Marshal(events[0]))...); bytes.Contains(visible, []byte("hush")) || bytes.Contains(visible, key) {
		t.Fatalf("a secret is in %q", visible)
	}
}

func TestAWebhookCanChooseItsTypes(t *testing.T) {
	r := newRig(t)
	to := receive(t, nil)
	r.create(to.URL, "job_started")
	r.finish("finished")
	r.log(&apiv1.Event{Type: audit.JobStarted, TenantId: tenant, JobId: "started"})
	r.run()
	to.expect("started")
	if _, err := r.CreateWebhook(t.Context(), r.admin, &apiv1.CreateWebhookRequest{Url: to.URL, Types: []string{"JOB_STRATED"}}); err == nil || len(r.list()) != 1 {
		t.Fatalf("got %v", err)
	}
}

func TestAFailedEventIsTriedAgainUnderOneIDAndHoldsBackTheNext(t *testing.T) {
	r := newRig(t)
	var fixed atomic.Bool
	to := receive(t, func(w http.ResponseWriter, _ *http.Request) {
		if !fixed.Load() {
			w.WriteHeader(http.StatusBadGateway)
		}
	})
	r.create(to.URL)
	r.finish("first", "second")
	stop := r.run()
	w := r.await("three failures", func(w *apiv1.Webhook) bool { return w.GetFailures() >= 3 })
	waiting, _, _, err := r.config.Reader.List(t.Context(), audit.Filter{TenantID: tenant, Allow: isOutcome}, w.GetCursor(), 10)
	if w.GetState() != failing || !strings.Contains(w.GetLastError(), "502") || w.GetNextTryAt() == nil || len(waiting) != 2 {
		t.Fatalf("got %v, with %v waiting: %v", w, waiting, err)
	}
	fixed.Store(true)
	testbed.Eventually(t, "the second event", func() bool { got, _ := to.got(); return slices.Contains(got, "second") })
	stop()
	got, messages := to.got()
	ids := map[string]bool{}
	for _, m := range messages {
		ids[m.request.Header.Get("webhook-id")] = true
	}
	if w := r.list()[0]; !slices.Equal(slices.Compact(got), []string{"first", "second"}) || len(ids) != 2 || w.GetState() != active || w.GetLastError() != "" {
		t.Fatalf("got %v under %d IDs, and %v", got, len(ids), w)
	}
}

func TestAReceiverCanAskForAWaitOrForAnEnd(t *testing.T) {
	for status, want := range map[int]func(*apiv1.Webhook) bool{
		http.StatusTooManyRequests: func(w *apiv1.Webhook) bool {
			wait := time.Until(w.GetNextTryAt().AsTime())
			return WebhookBackoff < wait && wait <= WebhookRetryAfter
		},
		http.StatusGone: func(w *apiv1.Webhook) bool { return w.GetState() == disabled },
	} {
		t.Run(http.StatusText(status), func(t *testing.T) {
			r := newRig(t)
			to, witness := receive(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Retry-After", "999999")
				w.WriteHeader(status)
			}), receive(t, nil)
			r.create(to.URL)
			r.finish("first")
			stop := r.run()
			r.await("the answer to be heeded", want)
			stop()
			r.run()
			r.create(witness.URL)
			r.finish("second")
			witness.expect("second")
			to.expect("first")
		})
	}
}

func TestAReceiverThatHangsDelaysNoOther(t *testing.T) {
	r := newRig(t)
	var gaveUp atomic.Bool
	dead := receive(t, func(_ http.ResponseWriter, request *http.Request) { <-request.Context().Done(); gaveUp.Store(true) })
	alive := receive(t, nil)
	r.create(dead.URL)
	r.create(alive.URL)
	r.run()
	r.finish("first")
	dead.expect("first")
	r.finish("second")
	if alive.expect("first", "second"); gaveUp.Load() {
		t.Fatal("the second receiver waited for the first")
	}
}

func TestAnotherGatewayGoesOnWhereTheOwnerStopped(t *testing.T) {
	r := newRig(t)
	to := receive(t, nil)
	r.create(to.URL)
	r.run()
	r.finish("first")
	r.await("the first event", func(w *apiv1.Webhook) bool {
		r.log(&apiv1.Event{TenantId: tenant}) // an event of the tenant saves the wait for a poll
		return w.GetDelivered() == 1
	})
	r.handOver().run()
	r.finish("second")
	testbed.Eventually(t, "the second event", func() bool { got, _ := to.got(); return slices.Contains(got, "second") })
	if got, _ := to.got(); slices.Index(got, "second") != 1 {
		t.Fatalf("got %v", got)
	}
}

func TestAGatewayDeliversOnlyInThePartitionsThatItOwns(t *testing.T) {
	r := newRig(t)
	theirs, ours := receive(t, nil), receive(t, nil)
	r.create(theirs.URL)
	r.finish("first")
	r.handOver()
	for i := 0; !r.config.Cluster.Owns(store.PartitionOf(r.admin.TenantID)); i++ {
		r.admin.TenantID = fmt.Sprint(tenant, i)
	}
	r.run()
	r.create(ours.URL)
	r.log(&apiv1.Event{Type: audit.AgentStateChanged, TenantId: r.admin.TenantID})
	ours.expect("")
	theirs.expect()
}

// countingWriter counts log lines.
type countingWriter struct{ lines atomic.Int32 }

func (w *countingWriter) Write(line []byte) (int, error) {
	w.lines.Add(1)
	return len(line), nil
}

func TestAWebhookThatCannotBeDecryptedIsReportedOnce(t *testing.T) {
	r := newRig(t)
	stored := r.record(r.create(receive(t, nil).URL).GetWebhook().GetId())
	record := expect.Must(r.decode(stored.Key, stored.Value))
	record.SealedKey = nil
	r.update(store.PartitionOf(tenant), func(tx *store.Txn) {
		tx.Put(stored.Key, expect.Must(macrecord.Encode(r.config.Keys, stored.Key, record)))
	})
	var logged countingWriter
	r.config.Logger = slog.New(slog.NewTextHandler(&logged, nil))
	r.run()
	testbed.Eventually(t, "the error to be logged", func() bool { return logged.lines.Load() > 0 })
	witness := receive(t, nil) // only a later round can start its delivery
	r.create(witness.URL)
	r.finish("first")
	witness.expect("first")
	if n := logged.lines.Load(); n != 1 {
		t.Fatalf("%d lines were logged", n)
	}
}

func TestAWebhookThatNoGatewayWroteIsNotDelivered(t *testing.T) {
	r := newRig(t)
	id, partition := r.create(receive(t, nil).URL).GetWebhook().GetId(), store.PartitionOf(tenant)
	if enabled := expect.Must(r.enabledWebhooks(t.Context(), partition)); len(enabled) != 1 {
		t.Fatalf("got %v", enabled)
	}
	record := r.record(id)
	r.update(partition, func(tx *store.Txn) {
		tx.Put(record.Key, bytes.Replace(record.Value, []byte(tenant), []byte("bank"), 1))
	})
	if due, w := expect.Must(r.enabledWebhooks(t.Context(), partition)), r.list()[0]; len(due) != 0 || w.GetState() != disabled || w.GetId() != id {
		t.Fatalf("got %v and %v", due, w)
	}
	if expect.Must(r.DeleteWebhook(t.Context(), r.admin, &apiv1.DeleteWebhookRequest{Id: id})); len(r.list()) != 0 {
		t.Fatal("the forged record stays")
	}
}

func TestDeletingAWebhookCutsItsRequestOff(t *testing.T) {
	r := newRig(t)
	var cut atomic.Bool
	to := receive(t, func(_ http.ResponseWriter, request *http.Request) { <-request.Context().Done(); cut.Store(true) })
	id := r.create(to.URL).GetWebhook().GetId()
	stop := r.run()
	r.finish("first")
	to.expect("first")
	expect.Must(r.DeleteWebhook(t.Context(), r.admin, &apiv1.DeleteWebhookRequest{Id: strings.ToUpper(id)}))
	testbed.Eventually(t, "the request to end", cut.Load)
	stop()
	if to.expect("first"); len(r.list()) != 0 {
		t.Fatal("the webhook came back")
	}
}

func TestAWebhookBehindRetentionSaysSoAndGoesOn(t *testing.T) {
	r := newRig(t)
	to := receive(t, nil)
	r.create(to.URL)
	r.finish("dropped", "kept")
	_, bounds, _ := r.config.Store.Events(t.Context(), jobPartition, 0, 1)
	r.update(jobPartition, func(tx *store.Txn) { tx.TrimThrough(bounds.Head - 1) })
	r.run()
	to.expect("kept")
	r.await("the gap", func(w *apiv1.Webhook) bool { return w.GetGapAt() != nil })
}

func TestAfterTheStoreGoesBackNoNewEventIsMissed(t *testing.T) {
	r := newRig(t)
	to := receive(t, nil)
	r.finish("lost 1", "lost 2")
	record := r.record(r.create(to.URL).GetWebhook().GetId())
	config := r.config
	config.Store = newStore(t)
	restored := r.with(config)
	restored.update(store.PartitionOf(tenant), func(tx *store.Txn) { tx.Put(record.Key, record.Value) })
	restored.finish("new 1", "new 2", "new 3")
	restored.run()
	to.expect("new 1", "new 2", "new 3")
}

func TestAnAddressThatIsNotAllowedIsRefusedWhenDialling(t *testing.T) {
	r := newRig(t)
	to := receive(t, nil)
	r.create(to.URL)
	r.finish("first")
	config := r.config
	config.AllowNetworks = nil
	r.with(config).run()
	w := r.await("a try", func(w *apiv1.Webhook) bool { got, _ := to.got(); return w.GetFailures() > 0 || len(got) > 0 })
	if to.expect(); !strings.Contains(w.GetLastError(), "must allow its network") {
		t.Fatalf("got %v", w)
	}
}

func TestNoRedirectProxyOrUntrustedCertificateIsUsed(t *testing.T) {
	r := newRig(t)
	elsewhere := receive(t, nil)
	redirect := receive(t, func(w http.ResponseWriter, request *http.Request) {
		http.Redirect(w, request, elsewhere.URL, http.StatusTemporaryRedirect)
	})
	untrusted := httptest.NewUnstartedServer(elsewhere.Config.Handler)
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	for address, want := range map[string]string{redirect.URL: "redirects are not followed", untrusted.URL: "certificate"} {
		s := newSender(expect.Must(url.Parse(address+"?hush")), nil, r.config.AllowNetworks)
		err := s.send(t.Context(), "evt_1", []byte("{}"))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") || s.client.Transport.(*http.Transport).Proxy != nil {
			t.Errorf("got %v", err)
		}
	}
	elsewhere.expect()
}

func TestWebhooksStayWithinATenantAndItsLimit(t *testing.T) {
	r := newRig(t)
	request := &apiv1.CreateWebhookRequest{Url: receive(t, nil).URL}
	var creating sync.WaitGroup
	for range Webhooks + 4 {
		creating.Go(func() {
			if _, err := r.CreateWebhook(t.Context(), r.admin, request); err != nil && !fault.Is(err, fault.LimitExceeded) {
				t.Error(err)
			}
		})
	}
	creating.Wait()
	first := expect.Must(r.ListWebhooks(t.Context(), r.admin, &apiv1.ListWebhooksRequest{PageSize: 10}))
	rest := expect.Must(r.ListWebhooks(t.Context(), r.admin, &apiv1.ListWebhooksRequest{PageToken: first.GetNextPageToken()}))
	if len(first.GetWebhooks()) != 10 || len(rest.GetWebhooks()) != Webhooks-10 || rest.GetNextPageToken() != "" {
		t.Fatalf("got pages of %d and %d", len(first.GetWebhooks()), len(rest.GetWebhooks()))
	}

	deletion := &apiv1.DeleteWebhookRequest{Id: first.GetWebhooks()[0].GetId()}
	otherTenant := accesstest.Owner("")
	for i := 0; otherTenant.TenantID == "" || store.PartitionOf(otherTenant.TenantID) != store.PartitionOf(tenant); i++ {
		otherTenant.TenantID = fmt.Sprint(tenant, i)
	}
	if _, err := r.DeleteWebhook(t.Context(), otherTenant, deletion); !fault.Is(err, fault.NotFound) || len(expect.Must(r.ListWebhooks(t.Context(), otherTenant, nil)).GetWebhooks()) > 0 {
		t.Fatalf("another tenant gets %v", err)
	}
	narrow := r.admin
	narrow.Selector = expect.Must(selector.Parse("role=web"))
	_, createErr := r.CreateWebhook(t.Context(), narrow, request)
	_, listErr := r.ListWebhooks(t.Context(), narrow, nil)
	_, deleteErr := r.DeleteWebhook(t.Context(), narrow, deletion)
	for _, err := range []error{createErr, listErr, deleteErr} {
		if !fault.Is(err, fault.Forbidden) {
			t.Errorf("a key with a selector gets %v", err)
		}
	}
}
