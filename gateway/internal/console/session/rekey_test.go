package session

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/store/boltstore"
	"github.com/yakgate/yakgate/signing/keyring"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

func TestOnlyASessionThatIsUsedDuringARotationOutlastsIt(t *testing.T) {
	dir := t.TempDir()
	expect.Must(keyring.Init(dir))
	keys, db := expect.Must(keyring.Open(dir, nil)), expect.Must(boltstore.Open(filepath.Join(dir, "store.db")))
	defer db.Close()
	sessions := NewService(keys, db, true)
	requestAfter := func(reply func(http.ResponseWriter)) *http.Request {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
		reply(w)
		r.AddCookie(expect.Must(http.ParseSetCookie(w.Header().Get("Set-Cookie"))))
		return r
	}
	old := requestAfter(func(w http.ResponseWriter) { sessions.Begin(w, "key", "") })
	s := expect.Must(sessions.Read(t.Context(), old))
	form := sessions.FormToken(s)
	expect.Must(keys.Rotate(1, nil))
	expect.Must(keys.Rotate(2, nil))
	expect.OK(sessions.CheckFormToken(s, form))
	moved := requestAfter(func(w http.ResponseWriter) { sessions.Rekey(w, old, s) })
	expect.Must(keys.Rotate(3, nil))

	if got := expect.Must(sessions.Read(t.Context(), moved)); got != s {
		t.Errorf("the session was %v, and is %v", s, got)
	}
	expect.Fault(t, expect.Err(sessions.Read(t.Context(), old)), fault.Unauthorized, "sign in again")
	expect.Fault(t, sessions.CheckFormToken(s, form), fault.Forbidden, "load the page again")
}
