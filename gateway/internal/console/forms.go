package console

import (
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"net/http"
	"net/url"
	"strings"
)

// No reload repeats an action, for two reasons. An action ends in a redirect wherever it can. Where the reply itself
// is the result, as with a new token or a query's answer, forms.js gives that page the address of its form, so a reload
// or Back is a GET. A browser without scripts sends the form again, and its idempotency key makes that harmless.

// idempotencyKey returns the same key whenever one rendering of a form is sent with the same content. It is empty for a
// request that has no "once" field, which a program may leave out.
func (v *request) idempotencyKey() string {
	if v.form.Get("once") == "" {
		return ""
	}
	content := maps.Clone(v.form)
	delete(content, "csrf")
	sum := sha256.Sum256([]byte(v.r.URL.Path + "?" + content.Encode()))
	return "console-" + hex.EncodeToString(sum[:16])
}

// formAddress returns the address of the page whose form sent a POST.
func formAddress(r *http.Request) string {
	if from, err := url.Parse(r.Referer()); err == nil && from.Host == r.Host && strings.HasPrefix(from.Path, Path) {
		return ownPage(from.RequestURI())
	}
	section, rest, _ := strings.Cut(strings.TrimPrefix(r.URL.EscapedPath(), Path), "/")
	switch section {
	case "agents", "jobs", "batches", "rollouts":
		id, _, _ := strings.Cut(rest, "/")
		return ownPage(Path + section + "/" + id)
	case "run", "query", "tokens", "sign-in":
		return Path + section
	}
	return Path
}

// backToRun answers a GET of an address to which a run's preview is posted.
func backToRun(v *request) (view, error) { return v.goTo(nil, "run", "") }
