package webhook

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/internal/cluster"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/accesstest"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// countedStore is one gateway's view of a store. Once crashed is set, its commits have no effect.
type countedStore struct {
	store.Store
	reads, scans, commits atomic.Int64
	deaf, crashed         atomic.Bool
}

func (s *countedStore) Get(ctx context.Context, p store.Partition, keys ...string) ([]store.Record, error) {
	s.reads.Add(1)
	return s.Store.Get(ctx, p, keys...)
}

func (s *countedStore) Scan(ctx context.Context, p store.Partition, r store.Range) ([]store.Record, error) {
	s.scans.Add(1)
	return s.Store.Scan(ctx, p, r)
}

func (s *countedStore) Events(
	ctx context.Context, p store.Partition, after uint64, limit int,
) ([]store.Event, store.Log, error) {
	s.reads.Add(1)
	return s.Store.Events(ctx, p, after, limit)
}

func (s *countedStore) Commit(ctx context.Context, c store.Commit) error {
	if s.crashed.Load() {
		return context.Canceled
	}
	s.commits.Add(1)
	return s.Store.Commit(ctx, c)
}

func (s *countedStore) Subscribe(p store.Partition, topic string, wake func(store.Wake)) func() {
	return s.Store.Subscribe(p, topic, func(w store.Wake) {
		if !s.deaf.Load() {
			wake(w)
		}
	})
}

// inBubble runs a test on a fake clock. The rig that it passes only writes to the store, and is never run.
// url is a receiver on loopback. Every delivery to it fails, because start allows no private network.
func inBubble(t *testing.T, test func(t *testing.T, r *rig, url string)) {
	t.Parallel()
	url := receive(t, nil).URL
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		config := Config{Store: newStore(t), Keys: expect.Must(keyring.Open(dir, nil)), AllowNetworks: loopback}
		test(t, (&rig{t: t}).with(config), url)
	})
}

// start runs a gateway with the usual intervals on r's store.
func (r *rig) start() (counted *countedStore, stop func()) {
	counted = &countedStore{Store: r.config.Store}
	s := New(Config{
		Store: counted, Keys: r.config.Keys, Reader: audit.NewReader(counted), Tailer: audit.NewTailer(counted),
		Cluster: cluster.New(cluster.Config{Store: r.config.Store}),
	})
	stop = (&rig{Service: s, t: r.t}).run()
	pass(time.Second)
	return counted, stop
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// keepBusy logs an event of another tenant every 10 seconds.
func (r *rig) keepBusy(d time.Duration) {
	for range d / (10 * time.Second) {
		r.log(&apiv1.Event{Type: audit.AgentStateChanged, TenantId: "busy"})
		pass(10 * time.Second)
	}
}

func (r *rig) trimAll() {
	_, bounds, err := r.config.Store.Events(r.t.Context(), jobPartition, 0, 1)
	expect.OK(err)
	r.update(jobPartition, func(tx *store.Txn) { tx.TrimThrough(bounds.Head) })
}

func TestIdleWebhooksCostTheStoreTheSameHoweverManyTheyAre(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	inBubble(t, func(t *testing.T, r *rig, url string) {
		const minutes, webhooks = 5, 200
		for i := range webhooks {
			r.admin = accesstest.Owner(fmt.Sprint("idle", i))
			r.create(url)
		}
		counted, stop := r.start()
		pass(WebhookCheckpoint)
		measure := func(during func(time.Duration)) (reads, scans, commits int64) {
			counted.reads.Store(0)
			counted.scans.Store(0)
			counted.commits.Store(0)
			during(minutes * time.Minute)
			return counted.reads.Load(), counted.scans.Load(), counted.commits.Load()
		}
		// In each partition, a poll reads the log and the marker of changes, and a checkpoint is read twice.
		const checkpoints = int64(minutes * time.Minute / WebhookCheckpoint * store.Partitions)
		const idleReads = 2*int64(minutes*time.Minute/audit.EventPoll*store.Partitions) + 2*checkpoints
		if reads, scans, commits := measure(pass); reads > idleReads || scans > checkpoints || commits > 0 {
			t.Errorf("an idle log took %d reads, %d scans and %d commits", reads, scans, commits)
		}
		reads, scans, commits := measure(r.keepBusy)
		if reads > idleReads+6*minutes || scans > checkpoints || commits > checkpoints {
			t.Errorf("a busy log took %d reads, %d scans and %d commits", reads, scans, commits)
		}
		r.keepBusy(10 * time.Second)
		if _, _, commits := measure(func(time.Duration) { stop() }); commits > store.Partitions {
			t.Errorf("stopping took %d commits", commits)
		}
	})
}

func TestAnIdleWebhookReportsNoGapAfterRetentionAndARestart(t *testing.T) {
	for _, crash := range []bool{false, true} {
		t.Run(fmt.Sprint("crash=", crash), func(t *testing.T) {
			inBubble(t, func(t *testing.T, r *rig, url string) {
				r.create(url)
				for range 3 {
					counted, stop := r.start()
					r.keepBusy(20 * time.Second)
					if crash {
						pass(WebhookCheckpoint)
						counted.crashed.Store(true)
					} else {
						r.log(&apiv1.Event{TenantId: "busy"})
						pass(time.Millisecond * 100)
					}
					stop()
					r.trimAll()
					w := r.list()[0]
					_, _, _, err := r.config.Reader.List(t.Context(), audit.Filter{TenantID: tenant}, w.GetCursor(), 1)
					if err != nil || w.GetGapAt() != nil {
						t.Fatalf("got %v, whose cursor gives %v", w, err)
					}
				}
			})
		})
	}
}

func TestACheckpointNeverPassesAnUndeliveredEvent(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig, url string) {
		r.create(url)
		_, stop := r.start()
		r.keepBusy(2 * WebhookCheckpoint)
		r.finish("undelivered")
		r.keepBusy(2 * WebhookCheckpoint)
		stop()
		w := r.list()[0]
		filter := audit.Filter{TenantID: tenant, Allow: isOutcome}
		waiting, _, _, err := r.config.Reader.List(t.Context(), filter, w.GetCursor(), 9)
		if err != nil || len(waiting) != 1 || w.GetState() != failing {
			t.Fatalf("got %v, with %v waiting: %v", w, waiting, err)
		}
	})
}

func TestACheckpointAppliesOnlyIfItIsGenuineAndNewerThanTheRecord(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig, url string) {
		created, p := r.create(url).GetWebhook(), store.PartitionOf(tenant)
		stored := r.record(created.GetId())
		record := expect.Must(r.decode(stored.Key, stored.Value))
		ahead := checkpoint{checkpointIDOf(record): {cursor: "ahead"}}
		wantCursor := func(want string) {
			t.Helper()
			if got := r.list()[0].GetCursor(); got != want {
				t.Fatalf("the cursor is %q, want %q", got, want)
			}
		}
		expect.OK(r.writeCheckpoint(t.Context(), p, ahead))
		wantCursor("ahead")

		forged := expect.Must(r.config.Store.Get(t.Context(), p, checkpointKey))[0].Value
		forged[len(forged)-1] ^= 1
		r.update(p, func(tx *store.Txn) { tx.Put(checkpointKey, forged) })
		wantCursor(created.GetCursor())

		expect.OK(r.writeCheckpoint(t.Context(), p, ahead))
		wantCursor("ahead")
		record.Webhook.Cursor = "saved later"
		r.update(p, func(tx *store.Txn) { expect.OK(macrecord.Save(r.config.Keys, tx, stored.Key, record)) })
		wantCursor("saved later")
	})
}

func TestANewWebhookStartsWithinAPollWhenItsHintIsLost(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig, url string) {
		counted, _ := r.start()
		counted.deaf.Store(true)
		r.create(url)
		r.finish("first")
		pass(audit.EventPoll)
		if w := r.list()[0]; w.GetFailures() == 0 {
			t.Fatalf("no delivery was tried: %v", w)
		}
	})
}
