package console

import (
	"crypto/rand"
	"crypto/subtle"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

func signInForm(form url.Values) *basePage {
	return &basePage{Page: "signin", Title: "Sign in", Form: form}
}

func (c *Console) sendToSignIn(w http.ResponseWriter, r *http.Request) {
	query := url.Values{}
	next := r.URL.RequestURI()
	if r.Method == http.MethodPost { // The user returns to the form, and nothing is sent until they send it again.
		next = formAddress(r)
	}
	if next != Path {
		query.Set("next", next)
	}
	if c.sessions.Has(r) || r.Method == http.MethodPost {
		query.Set("ended", "1")
	}
	http.Redirect(w, r, (&url.URL{Path: Path + "sign-in", RawQuery: query.Encode()}).String(), http.StatusSeeOther)
}

func (c *Console) signInPage(w http.ResponseWriter, r *http.Request) {
	c.render(w, r, signInForm(r.URL.Query()))
}

func (c *Console) signIn(w http.ResponseWriter, r *http.Request) {
	form, err := readForm(r)
	// The quotes and the comma come along when a key is copied from admin.json.
	key := strings.Trim(form.Get("key"), "\uFEFF \t\r\n\",")
	tenant := strings.TrimSpace(form.Get("tenant"))
	if err == nil && (key == "" || strings.ContainsFunc(key+tenant, func(r rune) bool { return r <= ' ' || r > '~' })) {
		err = fault.New(fault.Unauthorized, "that is not an API key and a tenant's name; paste the key alone")
	}
	if err == nil {
		_, err = c.access.WhoAmI(withKey(r.Context(), key, tenant), new(apiv1.WhoAmIRequest))
	}
	if err != nil {
		f := signInForm(form)
		f.showError(err)
		c.render(w, r, f)
		return
	}
	c.sessions.Begin(w, key, tenant)
	http.Redirect(w, r, ownPage(form.Get("next")), http.StatusSeeOther) //nolint:gosec // ownPage keeps the redirect inside the console
}

// ownPage returns the address if it is inside the console, and otherwise the console's first page.
func ownPage(address string) string {
	u, err := url.Parse(address)
	if err != nil || !strings.HasPrefix(address, Path) || !strings.HasPrefix(path.Clean(u.Path)+"/", Path) {
		return Path
	}
	return u.RequestURI()
}

func signOut(v *request) (view, error) {
	return v.goTo(v.sessions.End(v.ctx, v.w, v.session), "sign-in", "")
}

// signInLink signs one browser in.
type signInLink struct {
	code, apiKey string
	made         time.Time
}

// NewLink returns the path of a page that signs its first visitor in with a key.
// It replaces any earlier link.
func (c *Console) NewLink(apiKey string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.link = &signInLink{rand.Text(), apiKey, time.Now()}
	return Path + "enter/" + c.link.code
}

// spendLink returns the API key of the link with this code, once. It returns "" for any other code.
func (c *Console) spendLink(code string) (apiKey string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != nil && time.Since(c.link.made) < ConsoleLink &&
		subtle.ConstantTimeCompare([]byte(code), []byte(c.link.code)) == 1 {
		apiKey = c.link.apiKey
		c.link = nil
	}
	return apiKey
}

func (c *Console) followLink(w http.ResponseWriter, r *http.Request) {
	// A browser may prefetch an address while it is being typed. That must not use up the link.
	if r.Method == http.MethodHead || r.Header.Get("Sec-Purpose") != "" {
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	if key := c.spendLink(r.PathValue("code")); key != "" {
		c.sessions.Begin(w, key, "")
	} else if _, err := c.sessions.Read(r.Context(), r); err != nil {
		f := signInForm(nil)
		f.showError(fault.New(fault.Unauthorized, "this link has been used, has expired, or is from an earlier run; "+
			"sign in with the api_key in the profile that `yakgate dev` names"))
		c.render(w, r, f)
		return
	}
	http.Redirect(w, r, Path, http.StatusSeeOther)
}
