package console

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"google.golang.org/grpc/metadata"

	"github.com/yakgate/yakgate/gateway/internal/console/session"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// The intervals at which a live page is rendered again.
const (
	quick  = time.Second
	steady = 3 * time.Second
	slow   = 15 * time.Second
)

// rowsPerPage is the page size of every table.
const rowsPerPage = 50

// request is one request of a signed-in user.
type request struct {
	*Console
	w http.ResponseWriter
	r *http.Request
	// form is the query of a GET, and the body of a POST.
	form    url.Values
	session session.Session
	who     *apiv1.WhoAmIResponse
	// ctx carries the user's API key, for calls of the API.
	ctx context.Context
	// once is a random value for the forms of the page, from which their idempotency keys are derived.
	once string
	// cache is nil unless the request is a live page's event stream.
	cache *streamCache
}

func withKey(ctx context.Context, apiKey, tenant string) context.Context {
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+apiKey, "yakgate-tenant", tenant)
}

func (v *request) authenticate(ctx context.Context) (err error) {
	v.session, err = v.sessions.Read(ctx, v.r)
	if err != nil {
		return err
	}
	v.ctx = withKey(ctx, v.session.APIKey, v.session.Tenant)
	v.who, err = v.access.WhoAmI(v.ctx, new(apiv1.WhoAmIRequest))
	return err
}

// may returns the error that the API would, if the user may not call a method such as JobService/CancelJob.
func (v *request) may(method string) error {
	key := v.who.GetKey()
	return v.config.Authorize(access.Principal{Role: key.GetRole(), Owner: key.GetOwner()}, "/yakgate.api.v1."+method)
}

// checkText refuses text that is not UTF-8, because a protobuf string cannot hold it.
func checkText(form url.Values, path string) error {
	texts := []string{path}
	for _, values := range form {
		texts = append(texts, values...)
	}
	if slices.ContainsFunc(texts, func(s string) bool { return !utf8.ValidString(s) }) {
		return fault.New(fault.InvalidArgs, "the request has text that is not UTF-8")
	}
	return nil
}

func (v *request) text(name string) string { return strings.TrimSpace(v.form.Get(name)) }

// number reads a numeric field of the form. An empty field is 0.
func (v *request) number(name string) (int32, error) {
	n, err := strconv.ParseUint(v.text(name), 10, 31)
	if err != nil && v.text(name) != "" {
		return 0, fault.Field(name, "must be a whole number, and not negative")
	}
	return int32(n), nil
}

// enums reads a list of words such as "queued,unknown" as values of an enum.
func enums[E ~int32](v *request, name, prefix string, values map[string]int32) (list []E, err error) {
	for word := range strings.FieldsFuncSeq(v.text(name), func(r rune) bool { return r == ',' }) {
		n := values[prefix+strings.ToUpper(strings.TrimSpace(word))]
		if n == 0 {
			return nil, fault.Field(name, "%.64q is not a state; choose one on the page", word)
		}
		list = append(list, E(n))
	}
	return list, nil
}

// goTo ends an action. It redirects to a page if err is nil, and otherwise returns err.
func (v *request) goTo(err error, section, id string) (view, error) {
	if err == nil {
		http.Redirect(v.w, v.r, strings.TrimSuffix(Path+section+"/"+url.PathEscape(id), "/"), http.StatusSeeOther)
	}
	return nil, err
}

// view is what a page's template is given.
type view interface{ base() *basePage }

// basePage is the part of a view that every page has.
type basePage struct {
	// Page names the template.
	Page, Title string
	// Who is nil unless the user is signed in.
	Who        *apiv1.WhoAmIResponse
	CSRF, Once string
	Form       url.Values
	Problem    string
	// FormAddress is set in the reply to a POST. It is the address of the page that had the form.
	FormAddress string
	// Refresh is how often the page is rendered again while it is open, or 0 for never.
	Refresh time.Duration

	request *request
	status  int
	// unchanged names a region that the stream need not render this time.
	unchanged string
}

func (v *request) basePage(page, title string) basePage {
	return basePage{
		Page: page, Title: title, Who: v.who, CSRF: v.sessions.FormToken(v.session), Once: v.once, Form: v.form, request: v,
	}
}

func (v *request) livePage(page, title string, pace time.Duration) basePage {
	f := v.basePage(page, title)
	f.Refresh = pace
	return f
}

func (f *basePage) base() *basePage { return f }

// showError shows an error on the page, which keeps what the user has typed.
func (f *basePage) showError(err error) {
	e := forConsole(err)
	f.Problem = e.Message
	f.status = fault.HTTPStatus(e)
	f.Refresh = 0
}

// withError returns the page with err shown on it, so that the user can correct the form. It returns
// err itself if the user must sign in again, or if the page is being rendered for its stream.
func withError(page view, err error) (view, error) {
	if err != nil {
		if e := fault.FromStatus(err); e.Code == fault.Unauthorized || page.base().request.cache != nil {
			return nil, err
		}
		page.base().showError(err)
	}
	return page, nil
}

// May reports whether the user may call a method, such as JobService/CancelJob.
func (f *basePage) May(method string) bool { return f.Who != nil && f.request.may(method) == nil }

// Here returns this page's URL, with query parameters replaced by the given pairs of name and
// value. The URL is for the table's first page, unless the pairs set "page".
func (f *basePage) Here(pairs ...string) string {
	query := maps.Clone(f.Form)
	delete(query, "page")
	delete(query, "follow")
	for pair := range slices.Chunk(pairs, 2) {
		query.Set(pair[0], pair[1])
	}
	maps.DeleteFunc(query, func(_ string, values []string) bool { return values[0] == "" })
	return (&url.URL{Path: f.request.r.URL.Path, RawQuery: query.Encode()}).String()
}

// agent finds an agent by its name or an ID. By an ID it also finds one that was decommissioned.
func (v *request) agent(name string) (*apiv1.Agent, error) {
	return v.fleet.GetAgent(v.ctx, &apiv1.GetAgentRequest{Name: name, IncludeDecommissioned: true})
}

// names maps server IDs to their agents' names. A server that cannot be read maps to its own ID.
func (v *request) names(serverIDs []string) map[string]string {
	names := map[string]string{}
	for _, id := range serverIDs {
		if id == "" || names[id] != "" {
			continue
		}
		if v.cache != nil && v.cache.names[id] != "" {
			names[id] = v.cache.names[id]
			continue
		}
		names[id] = id
		if a, err := v.agent(id); err == nil {
			names[id] = a.GetName()
		}
	}
	if v.cache != nil {
		v.cache.names = names
	}
	return names
}

func serversOf[T interface{ GetServerId() string }](things []T) (ids []string) {
	for _, thing := range things {
		ids = append(ids, thing.GetServerId())
	}
	return ids
}
