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
	"github.com/yakgate/yakgate/internal/base/remedy"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
)

// How often a live page is made again.
const (
	quick  = time.Second
	steady = 3 * time.Second
	slow   = 15 * time.Second
)

// rowsPerPage is for every table.
const rowsPerPage = 50

// visit is one request of a signed-in user.
type visit struct {
	*Console
	w http.ResponseWriter
	r *http.Request
	// form is the query of a GET, and the body of a POST.
	form    url.Values
	session session.Session
	who     *apiv1.WhoAmIResponse
	// ctx makes calls as the user.
	ctx context.Context
	// memory is nil unless the page is being made again, for its stream.
	memory *memory
}

func asHolder(ctx context.Context, apiKey, tenant string) context.Context {
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+apiKey, "yakgate-tenant", tenant)
}

func (v *visit) identify(ctx context.Context) (err error) {
	if v.session, err = v.sessions.Read(ctx, v.r); err != nil {
		return err
	}
	v.ctx = asHolder(ctx, v.session.APIKey, v.session.Tenant)
	v.who, err = v.access.WhoAmI(v.ctx, new(apiv1.WhoAmIRequest))
	return err
}

// may refuses what the API would, for a method such as JobService/CancelJob.
func (v *visit) may(method string) error {
	key := v.who.GetKey()
	return v.config.Authorize(access.Principal{Role: key.GetRole(), Owner: key.GetOwner()}, "/yakgate.api.v1."+method)
}

// checkText refuses what no message of the API can carry.
func checkText(form url.Values, path string) error {
	if slices.ContainsFunc(append(slices.Concat(slices.Collect(maps.Values(form))...), path), func(s string) bool { return !utf8.ValidString(s) }) {
		return fault.New(fault.InvalidArgs, "the request has text that is not UTF-8")
	}
	return nil
}

func (v *visit) text(name string) string { return strings.TrimSpace(v.form.Get(name)) }

// number reads a field that may be empty.
func (v *visit) number(name string) (int32, error) {
	n, err := strconv.ParseUint(v.text(name), 10, 31)
	if err != nil && v.text(name) != "" {
		return 0, fault.Field(name, "must be a whole number, and not negative")
	}
	return int32(n), nil
}

// enums reads a list of words such as "queued,unknown" as values of an enum.
func enums[E ~int32](v *visit, name, prefix string, values map[string]int32) (list []E, err error) {
	for word := range strings.FieldsFuncSeq(v.text(name), func(r rune) bool { return r == ',' }) {
		n := values[prefix+strings.ToUpper(strings.TrimSpace(word))]
		if n == 0 {
			return nil, fault.Field(name, "%.64q is not a state; choose one on the page", word)
		}
		list = append(list, E(n))
	}
	return list, nil
}

// goTo ends an action that has not failed, by showing a page.
func (v *visit) goTo(err error, section, id string) (view, error) {
	if err == nil {
		http.Redirect(v.w, v.r, strings.TrimSuffix(Path+section+"/"+url.PathEscape(id), "/"), http.StatusSeeOther)
	}
	return nil, err
}

// view is what a page's template is given.
type view interface{ framed() *frame }

// frame is the part of a view that every page has.
type frame struct {
	// Page names the template.
	Page, Title string
	// Who is nil unless the user is signed in.
	Who     *apiv1.WhoAmIResponse
	CSRF    string
	Form    url.Values
	Problem string
	// Pace is how often the page is made again while it is open, or 0 for never.
	Pace time.Duration

	visit  *visit
	status int
	// unchanged names a region that a stream need not make again.
	unchanged string
}

func (v *visit) frame(page, title string) frame {
	return frame{Page: page, Title: title, Who: v.who, CSRF: v.sessions.FormToken(v.session), Form: v.form, visit: v}
}

func (v *visit) liveFrame(page, title string, pace time.Duration) frame {
	f := v.frame(page, title)
	f.Pace = pace
	return f
}

func (f *frame) framed() *frame { return f }

// refuse shows an error on the page, which keeps what the user has typed.
func (f *frame) refuse(err error) {
	e := forConsole(err)
	f.Problem = e.Message
	f.status = fault.HTTPStatus(e)
	f.Pace = 0
}

// forConsole converts an error from the API. Its remedy names a CLI command, because the
// console's user is a person, and the console has no page for some of the remedies.
func forConsole(err error) *fault.Error { return fault.From(remedy.ForCLI(fault.FromStatus(err))) }

// orRefused is page, with err on it if the user can mend that there.
func orRefused(page view, err error) (view, error) {
	if err != nil {
		if e := fault.FromStatus(err); e.Code == fault.Unauthorized || page.framed().visit.memory != nil {
			return nil, err
		}
		page.framed().refuse(err)
	}
	return page, nil
}

// May reports whether the user may call a method, such as JobService/CancelJob.
func (f *frame) May(method string) bool { return f.Who != nil && f.visit.may(method) == nil }

// Here is this page's address with some names of its query set to other values. It
// is on the first page of its table, unless those say otherwise.
func (f *frame) Here(pairs ...string) string {
	query := maps.Clone(f.Form)
	delete(query, "page")
	delete(query, "follow")
	for pair := range slices.Chunk(pairs, 2) {
		query.Set(pair[0], pair[1])
	}
	maps.DeleteFunc(query, func(_ string, values []string) bool { return values[0] == "" })
	return (&url.URL{Path: f.visit.r.URL.Path, RawQuery: query.Encode()}).String()
}

// names finds the names of servers, for tables of things that have only their IDs.
// One that is gone keeps its ID.
func (v *visit) names(serverIDs []string) map[string]string {
	names := map[string]string{}
	for _, id := range serverIDs {
		if id == "" || names[id] != "" {
			continue
		}
		if names[id] = v.memory.name(id); names[id] == "" {
			names[id] = id
			if a, err := v.fleet.GetAgent(v.ctx, &apiv1.GetAgentRequest{Name: id}); err == nil {
				names[id] = a.GetName()
			}
		}
	}
	if v.memory != nil {
		v.memory.names = names
	}
	return names
}

func serversOf[T interface{ GetServerId() string }](things []T) (ids []string) {
	for _, thing := range things {
		ids = append(ids, thing.GetServerId())
	}
	return ids
}
