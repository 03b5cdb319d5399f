// Package session keeps a user signed in to the console, on every gateway that has
// the same credentials. A session is an encrypted cookie that holds the user's API
// key, so it can do no more than the key, and nothing once that is revoked. The
// store knows only of sessions that were ended early.
package session

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/paging"
	"github.com/yakgate/yakgate/internal/store"
	"github.com/yakgate/yakgate/signing/keyring"
)

// endedPrefix begins the keys ended-session/EXPIRY/ID, in the system partition.
const endedPrefix = "ended-session/"

var errSignedOut = fault.New(fault.Unauthorized, "your session has ended; sign in again")

// Session is one sign-in.
type Session struct {
	ID     string `json:"id"`
	APIKey string `json:"key"`
	// Tenant is where an owner key acts, if not in its own.
	Tenant  string `json:"tenant"`
	Expires int64  `json:"expires"`
}

func (s Session) endedKey() string { return endedPrefix + store.Number(uint64(s.Expires)) + "/" + s.ID }

// Keeper makes and reads sessions.
type Keeper struct {
	keys   *keyring.Keyring
	store  store.Store
	cookie string
	secure bool
}

// NewKeeper returns a Keeper for pages that are served over TLS, or are not.
func NewKeeper(keys *keyring.Keyring, s store.Store, secure bool) *Keeper {
	// Browsers share a host's cookies among its ports, so each installation has its own name.
	pin := keys.Pin()
	name := "yakgate-" + hex.EncodeToString(pin[:4])
	if secure {
		name = "__Host-" + name
	}
	return &Keeper{keys: keys, store: s, cookie: name, secure: secure}
}

// Begin signs in the holder of a key, which its caller has checked.
func (k *Keeper) Begin(w http.ResponseWriter, apiKey, tenant string) {
	s := Session{ID: rand.Text(), APIKey: apiKey, Tenant: tenant, Expires: time.Now().Add(ConsoleSession).Unix()}
	plain, _ := json.Marshal(s) //nolint:gosec // it is encrypted below; texts and a number cannot fail
	k.set(w, k.seal(plain, k.cookie), int(ConsoleSession/time.Second))
}

func (k *Keeper) set(w http.ResponseWriter, value string, maxAge int) {
	// Lax lets a link in an alert arrive signed in. No GET changes anything.
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // only the loopback console of `yakgate dev` is not Secure
		Name: k.cookie, Value: value, Path: "/", MaxAge: maxAge, HttpOnly: true, Secure: k.secure, SameSite: http.SameSiteLaxMode,
	})
}

// Has reports whether a request claims to have a session.
func (k *Keeper) Has(r *http.Request) bool { return len(r.CookiesNamed(k.cookie)) > 0 }

// Read returns a request's session, or ERR_UNAUTHORIZED.
func (k *Keeper) Read(ctx context.Context, r *http.Request) (Session, error) {
	var s Session
	cookie, err := r.Cookie(k.cookie)
	if err != nil {
		return Session{}, errSignedOut
	}
	if plain, ok := k.open(cookie.Value, k.cookie); !ok || json.Unmarshal(plain, &s) != nil || time.Now().Unix() >= s.Expires {
		return Session{}, errSignedOut
	}
	ended, err := k.store.Get(ctx, store.System, s.endedKey())
	if err != nil {
		return Session{}, err
	}
	if ended[0].Version != 0 {
		return Session{}, errSignedOut
	}
	return s, nil
}

// End signs out, so that a copy of the cookie is of no use either. It also drops
// the marks of sessions that have expired since.
func (k *Keeper) End(ctx context.Context, w http.ResponseWriter, s Session) error {
	k.set(w, "", -1)
	// The hour is for gateways whose clocks are behind.
	past := Session{Expires: time.Now().Add(-time.Hour).Unix()}
	expired, err := k.store.Scan(ctx, store.System, store.Range{Prefix: endedPrefix, Before: past.endedKey(), Limit: paging.DefaultPageSize})
	if err != nil {
		return err
	}
	return store.Update(ctx, k.store, store.System, func(tx *store.Txn) error {
		for _, mark := range expired {
			tx.Delete(mark.Key)
		}
		tx.Put(s.endedKey(), nil)
		return nil
	})
}

// FormToken is what the session's forms must carry.
func (k *Keeper) FormToken(s Session) string {
	return base64.RawURLEncoding.EncodeToString(k.keys.MAC("console form", []byte(s.ID)))
}

// CheckFormToken refuses a form that was not made for the session.
func (k *Keeper) CheckFormToken(s Session, token string) error {
	if !hmac.Equal([]byte(token), []byte(k.FormToken(s))) {
		return fault.New(fault.Forbidden, "this form comes from another site or an earlier session, so nothing was done; load the page again")
	}
	return nil
}

// Seal hides data in a page. Only Open, in the same session, reads it.
func (k *Keeper) Seal(s Session, data []byte) string { return k.seal(data, "form "+s.ID) }

// Open reads what Seal made.
func (k *Keeper) Open(s Session, text string) ([]byte, error) {
	data, ok := k.open(text, "form "+s.ID)
	if !ok {
		return nil, fault.New(fault.InvalidArgs, "this confirmation is damaged or from an earlier session, so nothing was done; fill the form in again")
	}
	return data, nil
}

func (k *Keeper) seal(plain []byte, purpose string) string {
	return base64.RawURLEncoding.EncodeToString(k.keys.Encrypt(plain, []byte("console "+purpose)))
}

func (k *Keeper) open(text, purpose string) ([]byte, bool) {
	sealed, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil {
		return nil, false
	}
	plain, err := k.keys.Decrypt(sealed, []byte("console "+purpose))
	return plain, err == nil
}
