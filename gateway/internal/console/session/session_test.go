package session

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/signing/keyring"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestASessionExpiresAndSoDoesTheMarkOfItsEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		must(keyring.Init(dir))
		keys, db := must(keyring.Open(dir, nil)), must(boltstore.Open(filepath.Join(dir, "store")))
		defer db.Close()
		k := NewService(keys, db, true)
		signIn := func(k *Service) *http.Cookie {
			w := httptest.NewRecorder()
			k.Begin(w, "key", "")
			return must(http.ParseSetCookie(w.Header().Get("Set-Cookie")))
		}
		read := func(value string) (Session, error) {
			r := httptest.NewRequest(http.MethodGet, "/", nil)
			r.AddCookie(&http.Cookie{Name: k.cookie, Value: value})
			return k.Read(t.Context(), r)
		}
		end := func() {
			if err := k.End(t.Context(), httptest.NewRecorder(), must(read(signIn(k).Value))); err != nil {
				t.Fatal(err)
			}
		}
		cookie := signIn(k).Value
		for name, value := range map[string]string{"cut short": cookie[:len(cookie)-4], "empty": "", "sent without TLS": signIn(NewService(keys, db, false)).Value} {
			if _, err := read(value); !fault.Is(err, fault.Unauthorized) {
				t.Errorf("a cookie that is %s gives %v", name, err)
			}
		}
		end()
		time.Sleep(ConsoleSession - time.Second)
		must(read(cookie))
		time.Sleep(time.Second)
		if _, err := read(cookie); !fault.Is(err, fault.Unauthorized) {
			t.Errorf("at its end it gives %v", err)
		}
		time.Sleep(2 * time.Hour)
		end()
		if marks := must(db.Scan(t.Context(), store.System, store.Range{Prefix: endedPrefix, Limit: 9})); len(marks) != 1 {
			t.Errorf("%d marks are left", len(marks))
		}
	})
}
