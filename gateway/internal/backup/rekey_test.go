package backup

import (
	"bytes"
	"strings"
	"testing"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/internal/store/rekey"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestARestoreMovesOnlyTheRecordsThatWereTrustedWhenTheBackupWasMade(t *testing.T) {
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	keys, first := expect.Must(keyring.Open(dir, nil)), expect.Must(keyring.Open(dir, nil))
	rotate := func() {
		for range 3 {
			expect.Must(keys.Rotate(keys.Generation(), nil))
		}
	}
	s := newStore(t)
	put := func(by *keyring.Keyring, key string) {
		value := expect.Must(macrecord.Encode(by, key, wrapperspb.Bool(true)))
		commit(t, s, store.Commit{Partition: busy(), Writes: []store.Write{{Key: key, Value: value}}})
	}
	put(first, "first")
	before := write(t, s, keys)
	rotate()
	put(keys, "second") // "first" is now what a thief would have put into the store
	after := write(t, s, keys)
	rotate()

	for _, c := range []struct {
		file []byte
		want map[string]bool
	}{{before, map[string]bool{"first": true}}, {after, map[string]bool{"first": false, "second": true}}} {
		to := target(newStore(t), keys)
		to.NewMover = func(s store.Store, keys *keyring.Keyring) *rekey.Mover { return &rekey.Mover{Store: s, Keys: keys} }
		report := expect.Must(Restore(t.Context(), bytes.NewReader(c.file), to))
		if !strings.Contains(strings.Join(report.GetWarnings(), ""), "retired") {
			t.Errorf("the warnings are %q", report.GetWarnings())
		}
		for key, want := range c.want {
			found, err := macrecord.Read(t.Context(), keys, to.Store, busy(), key, new(wrapperspb.BoolValue))
			if !found || (err == nil) != want {
				t.Errorf("%s should be readable: %v, and gives %v", key, want, err)
			}
		}
	}
	expect.Fault(t, Check(bytes.NewReader(after), first), fault.Unauthorized, "needs generation 4")
}
