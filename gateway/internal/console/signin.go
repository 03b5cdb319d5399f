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

func signInFrame(form url.Values) *frame { return &frame{Page: "signin", Title: "Sign in", Form: form} }

func (c *Console) sendToSignIn(w http.ResponseWriter, r *http.Request) {
	query := url.Values{}
	if r.Method != http.MethodPost && r.URL.RequestURI() != Path {
		query.Set("next", r.URL.RequestURI())
	}
	if c.sessions.Has(r) || r.Method == http.MethodPost {
		query.Set("ended", "1")
	}
	http.Redirect(w, r, (&url.URL{Path: Path + "sign-in", RawQuery: query.Encode()}).String(), http.StatusSeeOther)
}

func (c *Console) signInPage(w http.ResponseWriter, r *http.Request) {
	c.render(w, signInFrame(r.URL.Query()))
}

func (c *Console) signIn(w http.ResponseWriter, r *http.Request) {
	form, err := readForm(w, r, ConsoleSignInBytes)
	// The quotes and the comma come along when a key is copied from admin.json.
	key, tenant := strings.Trim(form.Get("key"), "\uFEFF \t\r\n\","), strings.TrimSpace(form.Get("tenant"))
	if err == nil && (key == "" || strings.ContainsFunc(key+tenant, func(r rune) bool { return r <= ' ' || r > '~' })) {
		err = fault.New(fault.Unauthorized, "that is not an API key and a tenant's name; paste the key alone")
	}
	if err == nil {
		_, err = c.access.WhoAmI(asHolder(r.Context(), key, tenant), new(apiv1.WhoAmIRequest))
	}
	if err != nil {
		f := signInFrame(form)
		f.refuse(err)
		c.render(w, f)
		return
	}
	c.sessions.Begin(w, key, tenant)
	http.Redirect(w, r, ownPage(form.Get("next")), http.StatusSeeOther) //nolint:gosec // ownPage keeps it here
}

// ownPage is an address if it is one of the console's, and else its first page.
func ownPage(address string) string {
	u, err := url.Parse(address)
	if err != nil || !strings.HasPrefix(address, Path) || !strings.HasPrefix(path.Clean(u.Path)+"/", Path) {
		return Path
	}
	return u.RequestURI()
}

func signOut(v *visit) (view, error) {
	return v.goTo(v.sessions.End(v.ctx, v.w, v.session), "sign-in", "")
}

// link signs one browser in.
type link struct {
	code, apiKey string
	made         time.Time
}

// NewLink returns the path of a page that signs its first visitor in with a key.
// It takes the place of any earlier one.
func (c *Console) NewLink(apiKey string) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.link = &link{rand.Text(), apiKey, time.Now()}
	return Path + "enter/" + c.link.code
}

func (c *Console) spendLink(code string) (apiKey string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != nil && time.Since(c.link.made) < ConsoleLink && subtle.ConstantTimeCompare([]byte(code), []byte(c.link.code)) == 1 {
		apiKey, c.link = c.link.apiKey, nil
	}
	return apiKey
}

func (c *Console) enter(w http.ResponseWriter, r *http.Request) {
	// A browser may fetch an address while it is still being typed, and throw the answer away.
	if r.Method == http.MethodHead || r.Header.Get("Sec-Purpose") != "" {
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	if key := c.spendLink(r.PathValue("code")); key != "" {
		c.sessions.Begin(w, key, "")
	} else if _, err := c.sessions.Read(r.Context(), r); err != nil {
		f := signInFrame(nil)
		f.refuse(fault.New(fault.Unauthorized, "this link has been used, has expired, or is from an earlier run; sign in with the api_key in the profile that `yakgate dev` names"))
		c.render(w, f)
		return
	}
	http.Redirect(w, r, Path, http.StatusSeeOther)
}
