package rekey

import (
	"context"
	"fmt"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/recordv1"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const (
	part store.Partition = 2
	// activated is the generation in which an installation's first rotation is activated.
	activated = 3
)

// rig is a store whose rotation is activated. old writes as a gateway did before.
type rig struct {
	*Mover
	ctx       context.Context
	keys, old *keyring.Keyring
}

func run(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		expect.Must(keyring.Init(dir))
		r := &rig{ctx: t.Context(), keys: expect.Must(keyring.Open(dir, nil)), old: expect.Must(keyring.Open(dir, nil))}
		expect.Must(r.keys.Rotate(1, nil))
		expect.Must(r.keys.Rotate(2, nil))
		db := expect.Must(boltstore.Open(filepath.Join(dir, "store.db")))
		defer db.Close()
		r.Mover = &Mover{Store: db, Keys: r.keys}
		test(t, r)
	})
}

func (r *rig) put(records map[string][]byte) {
	expect.OK(store.Update(r.ctx, r.Store, part, func(tx *store.Txn) error {
		for key, value := range records {
			tx.Put(key, value)
		}
		return nil
	}))
}

func (r *rig) putOld(keys ...string) {
	records := map[string][]byte{}
	for _, key := range keys {
		records[key] = expect.Must(macrecord.Encode(r.old, key, wrapperspb.String(key)))
	}
	r.put(records)
}

func (r *rig) get(key string) []byte { return expect.Must(r.Store.Get(r.ctx, part, key))[0].Value }

func (r *rig) reads(key string) bool {
	return macrecord.Decode(r.keys, key, r.get(key), new(wrapperspb.StringValue)) == nil
}

// finish takes steps until the partition is done, and then retires the old secret.
func (r *rig) finish() {
	for o := (Outcome{}); !o.Done; time.Sleep(o.Wait) {
		o = expect.Must(r.Step(r.ctx, part, activated))
	}
	expect.Must(r.keys.Rotate(activated, nil))
}

func TestEachKindOfRecordMovesAndAForgedOneDoesNot(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		field := func(w *recordv1.Webhook) []*[]byte { return []*[]byte{&w.SealedKey} }
		r.Rules = []Rule{{Prefix: "skipped/"}, {Prefix: "b/"}, EncryptedFields(r.keys, "nested/", field)}
		r.putOld("a", "b/1", "b0", "skipped/1", "z")
		nested := &recordv1.Webhook{SealedKey: r.old.Encrypt([]byte("inner"), []byte("nested/1"))}
		r.put(map[string][]byte{
			"encrypted": r.old.Encrypt([]byte("plain"), []byte("encrypted")),
			// A gateway has written this record since, and kept its encrypted field.
			"nested/1": expect.Must(macrecord.Encode(r.keys, "nested/1", nested)),
			"copied":   r.get("a"),
		})
		r.finish()
		for key, want := range map[string]bool{"a": true, "b0": true, "z": true, "b/1": false, "skipped/1": false, "copied": false} {
			if r.reads(key) != want {
				t.Errorf("%s should be readable: %v", key, want)
			}
		}
		expect.OK(macrecord.Decode(r.keys, "nested/1", r.get("nested/1"), nested))
		inner := expect.Must(r.keys.Decrypt(nested.GetSealedKey(), []byte("nested/1")))
		if plain := expect.Must(r.keys.Decrypt(r.get("encrypted"), []byte("encrypted"))); string(plain)+string(inner) != "plaininner" {
			t.Errorf("decrypted %q and %q", plain, inner)
		}
	})
}

func TestAnotherGatewayResumesWhereTheFirstStopped(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		var keys []string
		for i := range RekeyStepRecords + 10 {
			keys = append(keys, fmt.Sprintf("k%05d", i))
		}
		r.putOld(keys...)
		expect.Must(r.Step(r.ctx, part, activated))
		read := 0
		r.Mover = &Mover{Store: r.Store, Keys: r.keys, Rules: []Rule{{
			Prefix: "k", Rewrite: func(_ context.Context, _ store.Partition, record store.Record) ([]byte, error) {
				read++
				return macrecord.Rekey(r.keys, record.Key, record.Value), nil
			},
		}}}
		if left := expect.Must(r.Count(r.ctx, part, activated)); left != 10 || read != 10 {
			t.Errorf("%d records are left and %d were read, want 10", left, read)
		}
		r.finish()
		if !r.reads(keys[0]) || !r.reads(keys[len(keys)-1]) {
			t.Error("a record was left behind")
		}
	})
}

func TestAWriteThatWasUnderWayAtTheStartIsMovedToo(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		for range 3 {
			expect.Must(r.Step(r.ctx, part, activated))
		}
		time.Sleep(RekeySettle - time.Millisecond)
		r.putOld("late")
		r.finish()
		if !r.reads("late") {
			t.Error("the record is lost")
		}
	})
}

func TestTheOldSecretCannotDeclareTheWorkDone(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.putOld("a")
		done := &recordv1.RekeyProgress{Generation: activated, Done: true}
		r.put(map[string][]byte{progressKey(part): expect.Must(macrecord.Encode(r.old, progressKey(part), done))})
		r.finish()
		if !r.reads("a") {
			t.Error("the record is lost")
		}
	})
}
