package macrecord_test

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"path/filepath"
	"slices"
	"testing"

	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/internal/store/macrecord"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// secret stands for one installation's credentials.
type secret string

func (s secret) MAC(purpose string, data []byte) []byte {
	mac := hmac.New(sha256.New, []byte(string(s)+purpose))
	mac.Write(data)
	return mac.Sum(nil)
}

func (s secret) VerifyMAC(purpose string, data, mac []byte) bool {
	return hmac.Equal(mac, s.MAC(purpose, data))
}

const ours secret = "ours"

func encoded() []byte { return expect.Must(macrecord.Encode(ours, "key", wrapperspb.String("admin"))) }

func wantRefused(t *testing.T, keys secret, key string, value []byte) {
	t.Helper()
	into := new(wrapperspb.StringValue)
	if err := macrecord.Decode(keys, key, value, into); !fault.Is(err, fault.InvalidSignature) || into.GetValue() != "" {
		t.Errorf("%x under %q gives %q, %v", value, key, into.GetValue(), err)
	}
}

func TestAStoredValueIsTheMessageAndThenItsMAC(t *testing.T) {
	message := []byte("\x0a\x05admin")
	if want := slices.Concat(message, ours.MAC("record key", message)); !bytes.Equal(encoded(), want) {
		t.Errorf("got %x, want %x", encoded(), want)
	}
}

func TestAnyChangedByteIsRefused(t *testing.T) {
	for i := range encoded() {
		value := encoded()
		value[i] ^= 1
		wantRefused(t, ours, "key", value)
	}
}

func TestAShortValueIsRefused(t *testing.T) {
	for size := range encoded() {
		wantRefused(t, ours, "key", encoded()[:size])
	}
}

func TestAnotherInstallationsValueIsRefused(t *testing.T) {
	wantRefused(t, "theirs", "key", encoded())
}

func TestASavedRecordIsReadUnderItsOwnKeyOnly(t *testing.T) {
	ctx := t.Context()
	s := expect.Must(boltstore.Open(filepath.Join(t.TempDir(), "store.db")))
	defer s.Close()
	err := store.Update(ctx, s, 0, func(tx *store.Txn) error {
		tx.Put("copy", encoded())
		return macrecord.Save(ours, tx, "key", wrapperspb.String("admin"))
	})
	if err != nil {
		t.Fatal(err)
	}
	for name, read := range map[string]func(string, *wrapperspb.StringValue) (bool, error){
		"Read": func(key string, into *wrapperspb.StringValue) (bool, error) {
			return macrecord.Read(ctx, ours, s, 0, key, into)
		},
		"Load": func(key string, into *wrapperspb.StringValue) (found bool, err error) {
			err = store.Update(ctx, s, 0, func(tx *store.Txn) (err error) {
				found, err = macrecord.Load(ctx, ours, tx, key, into)
				return err
			})
			return found, err
		},
	} {
		into := new(wrapperspb.StringValue)
		if found, err := read("absent", into); found || err != nil {
			t.Errorf("%s of an absent record gives %v, %v", name, found, err)
		}
		if _, err := read("copy", into); !fault.Is(err, fault.InvalidSignature) || into.GetValue() != "" {
			t.Errorf("%s of a copy gives %q, %v", name, into.GetValue(), err)
		}
		if found, err := read("key", into); !found || err != nil || into.GetValue() != "admin" {
			t.Errorf("%s gives %q, %v, %v", name, into.GetValue(), found, err)
		}
	}
}
