// Package session keeps a user signed in to the console, on every gateway that has the same
// credentials. A session is an encrypted cookie that holds the user's API key. So a session can do
// only what its key can, and nothing once the key is revoked. The store has a record only of the
// sessions that were signed out before they expired.
package session

import (
	"context"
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
	// Tenant is the tenant in which an owner key acts. It is empty for the key's own tenant.
	Tenant  string `json:"tenant"`
	Expires int64  `json:"expires"`
}

func (s Session) endedKey() string { return endedPrefix + store.Number(uint64(s.Expires)) + "/" + s.ID }

// Service begins, reads and ends sessions.
type Service struct {
	keys   *keyring.Keyring
	store  store.Store
	cookie string
	secure bool
}

// NewService returns a Service that sets Secure cookies if secure is true.
func NewService(keys *keyring.Keyring, s store.Store, secure bool) *Service {
	// Browsers share a host's cookies among its ports, so each installation has its own cookie name.
	pin := keys.Pin()
	name := "yakgate-" + hex.EncodeToString(pin[:4])
	if secure {
		name = "__Host-" + name
	}
	return &Service{keys: keys, store: s, cookie: name, secure: secure}
}

// Begin signs in the holder of an API key. The caller must have checked the key.
func (k *Service) Begin(w http.ResponseWriter, apiKey, tenant string) {
	s := Session{ID: rand.Text(), APIKey: apiKey, Tenant: tenant, Expires: time.Now().Add(ConsoleSession).Unix()}
	plain, _ := json.Marshal(s) //nolint:gosec // it is encrypted below; strings and a number always encode
	k.setCookie(w, k.encrypt(plain, k.cookie), int(ConsoleSession/time.Second))
}

func (k *Service) setCookie(w http.ResponseWriter, value string, maxAge int) {
	// With Lax, a user who follows a link from an alert is still signed in. That is safe, because
	// no GET changes anything.
	http.SetCookie(w, &http.Cookie{ //nolint:gosec // only the loopback console of `yakgate dev` is not Secure
		Name: k.cookie, Value: value, Path: "/", MaxAge: maxAge, HttpOnly: true, Secure: k.secure, SameSite: http.SameSiteLaxMode,
	})
}

// Has reports whether a request has a session cookie, valid or not.
func (k *Service) Has(r *http.Request) bool { return len(r.CookiesNamed(k.cookie)) > 0 }

// Read returns a request's session, or ERR_UNAUTHORIZED.
func (k *Service) Read(ctx context.Context, r *http.Request) (Session, error) {
	var s Session
	cookie, err := r.Cookie(k.cookie)
	if err != nil {
		return Session{}, errSignedOut
	}
	plain, ok := k.decrypt(cookie.Value, k.cookie)
	if !ok || json.Unmarshal(plain, &s) != nil || time.Now().Unix() >= s.Expires {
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

// Rekey sets a session's cookie again if a rotation is about to retire its store secret.
func (k *Service) Rekey(w http.ResponseWriter, r *http.Request, s Session) {
	cookie, err := r.Cookie(k.cookie)
	if err != nil || k.keys.Phase() != keyring.Activated {
		return
	}
	encrypted, _ := base64.RawURLEncoding.DecodeString(cookie.Value) // Read has decoded it once
	if moved := k.keys.Reencrypt(encrypted, []byte("console "+k.cookie)); moved != nil {
		k.setCookie(w, base64.RawURLEncoding.EncodeToString(moved), int(s.Expires-time.Now().Unix()))
	}
}

// End signs out, and records that in the store, so that a copy of the cookie stops working too.
// It also deletes the records of signed-out sessions that have since expired.
func (k *Service) End(ctx context.Context, w http.ResponseWriter, s Session) error {
	k.setCookie(w, "", -1)
	// A record is kept for an extra hour, for gateways whose clocks are behind.
	past := Session{Expires: time.Now().Add(-time.Hour).Unix()}
	old := store.Range{Prefix: endedPrefix, Before: past.endedKey(), Limit: paging.DefaultPageSize}
	expired, err := k.store.Scan(ctx, store.System, old)
	if err != nil {
		return err
	}
	return store.Update(store.WithShare(ctx, store.PresenceShare), k.store, store.System, func(tx *store.Txn) error {
		for _, record := range expired {
			tx.Delete(record.Key)
		}
		tx.Put(s.endedKey(), nil)
		return nil
	})
}

// FormToken returns the CSRF token that the session's forms must carry.
func (k *Service) FormToken(s Session) string {
	return base64.RawURLEncoding.EncodeToString(k.keys.MAC("console form", []byte(s.ID)))
}

// CheckFormToken refuses a form that was not made for the session.
func (k *Service) CheckFormToken(s Session, token string) error {
	mac, err := base64.RawURLEncoding.Strict().DecodeString(token)
	if err != nil || !k.keys.VerifyMAC("console form", []byte(s.ID), mac) {
		return fault.New(fault.Forbidden,
			"this form comes from another site or an earlier session, so nothing was done; load the page again")
	}
	return nil
}

// Encrypt encrypts data for a hidden field of a form. Only the same session can decrypt it.
func (k *Service) Encrypt(s Session, data []byte) string { return k.encrypt(data, "form "+s.ID) }

// Decrypt reads what Encrypt made.
func (k *Service) Decrypt(s Session, text string) ([]byte, error) {
	data, ok := k.decrypt(text, "form "+s.ID)
	if !ok {
		return nil, fault.New(fault.InvalidArgs,
			"this confirmation is damaged or from an earlier session, so nothing was done; fill the form in again")
	}
	return data, nil
}

func (k *Service) encrypt(plain []byte, purpose string) string {
	return base64.RawURLEncoding.EncodeToString(k.keys.Encrypt(plain, []byte("console "+purpose)))
}

func (k *Service) decrypt(text, purpose string) ([]byte, bool) {
	encrypted, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil {
		return nil, false
	}
	plain, err := k.keys.Decrypt(encrypted, []byte("console "+purpose))
	return plain, err == nil
}
