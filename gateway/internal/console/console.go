// Package console serves the web console. It is an ordinary caller of the API: each page is built
// from calls with the user's own key, so the API's table of permissions decides what is allowed.
// The console only hides the buttons whose calls would be refused. No GET changes anything.
package console

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"sync"

	"google.golang.org/grpc"

	"github.com/yakgate/yakgate/gateway/internal/console/session"
	"github.com/yakgate/yakgate/gateway/internal/console/ui"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/httplimit"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/store"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Path is the prefix of every console URL. The templates repeat it literally.
const Path = "/console/"

// policy is the Content-Security-Policy. It allows no inline script or style, and nothing from
// another origin. It allows data: images, because the stylesheet draws its shapes with them.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// Config is what a Console needs.
type Config struct {
	API grpc.ClientConnInterface
	// Authorize is the API's table of permissions.
	Authorize func(p access.Principal, method string) error
	// WatchKey calls end if a key is revoked or expires before stop is called.
	WatchKey func(ctx context.Context, tenantID, keyID string, end func(error)) (stop func())
	Keys     *keyring.Keyring
	Store    store.Store
	// AgentAddr is where the agents' listener is bound.
	AgentAddr string
	// JaegerURL is where a job's page links to for its trace. It may be empty.
	JaegerURL string
	// LoopbackAddr is set if the console is served on that address without TLS. The console
	// then answers only requests whose Host is 127.0.0.1 or localhost.
	LoopbackAddr string
	Logger       *slog.Logger
}

// Console is an http.Handler for everything under Path. It must be served through package httplimit,
// which bounds the size of a form, and the time for which a browser can block a read or a write.
type Console struct {
	config    Config
	closing   context.Context
	sessions  *session.Service
	templates *ui.Templates
	mux       *http.ServeMux
	origins   http.CrossOriginProtection

	access   apiv1.AccessServiceClient
	audit    apiv1.AuditServiceClient
	batches  apiv1.BatchServiceClient
	events   apiv1.EventServiceClient
	fleet    apiv1.FleetServiceClient
	jobs     apiv1.JobServiceClient
	queries  apiv1.QueryServiceClient
	rollouts apiv1.RolloutServiceClient
	tokens   apiv1.TokenServiceClient

	streams, formBytes *quota.Counter

	mu   sync.Mutex // guards link
	link *signInLink
}

// New returns a Console, whose live pages end with ctx.
func New(ctx context.Context, config Config) (*Console, error) {
	templates, err := ui.Parse()
	if err != nil {
		return nil, err
	}
	conn := config.API
	c := &Console{
		config: config, closing: ctx, templates: templates, mux: http.NewServeMux(),
		streams:   quota.NewCounter(ConsoleStreams, "live pages"),
		formBytes: quota.NewCounter(ConsoleFormsBytes, "bytes of forms"),
		sessions:  session.NewService(config.Keys, config.Store, config.LoopbackAddr == ""),
		access:    apiv1.NewAccessServiceClient(conn),
		audit:     apiv1.NewAuditServiceClient(conn),
		batches:   apiv1.NewBatchServiceClient(conn),
		events:    apiv1.NewEventServiceClient(conn),
		fleet:     apiv1.NewFleetServiceClient(conn),
		jobs:      apiv1.NewJobServiceClient(conn),
		queries:   apiv1.NewQueryServiceClient(conn),
		rollouts:  apiv1.NewRolloutServiceClient(conn),
		tokens:    apiv1.NewTokenServiceClient(conn),
	}
	c.mux.Handle("GET "+Path+"assets/{name}", templates.Assets())
	c.mux.HandleFunc("GET "+Path+"sign-in", c.signInPage)
	c.mux.HandleFunc("POST "+Path+"sign-in", c.signIn)
	c.mux.HandleFunc("GET "+Path+"enter/{code}", c.followLink)
	for path, load := range map[string]handler{
		"{$}":                fleetPage,
		"agents/{name}":      agentPage,
		"jobs":               jobsPage,
		"jobs/{id}":          jobPage,
		"jobs/{id}/receipt":  receipt,
		"run":                runPage,
		"run/edit":           backToRun,
		"run/confirm":        backToRun,
		"search":             searchPage,
		"problems":           problemsPage,
		"batches/{id}/retry": retryPage,
		"batches":            batchesPage,
		"batches/{id}":       batchPage,
		"rollouts":           rolloutsPage,
		"rollouts/{id}":      rolloutPage,
		"query":              queryPage,
		"tokens":             tokensPage,
		"audit":              auditPage,
		"{anything_else...}": noSuchPage,
	} {
		c.mux.Handle("GET "+Path+path, c.serve(load))
	}
	for path, act := range map[string]handler{
		"sign-out":               signOut,
		"agents/{name}/{action}": actOnAgent,
		"jobs/{id}/{action}":     actOnJob,
		"run":                    previewRun,
		"run/edit":               editRun,
		"run/confirm":            confirmRun,
		"batches/{id}/{action}":  actOnBatch,
		"batches/{id}/retry":     confirmRetry,
		"rollouts/{id}/{action}": actOnRollout,
		"query":                  runQuery,
		"tokens":                 createToken,
		"tokens/{id}/revoke":     revokeToken,
	} {
		c.mux.Handle("POST "+Path+path, c.serve(act))
	}
	return c, nil
}

func (c *Console) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", policy)
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Cross-Origin-Opener-Policy", "same-origin")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
	switch {
	case c.config.LoopbackAddr != "" && !isLoopbackHost(r.Host):
		http.Error(w, "This console answers only at http://"+c.config.LoopbackAddr+Path, http.StatusMisdirectedRequest)
	case c.origins.Check(r) != nil:
		c.fail(w, r, basePage{}, fault.New(fault.Forbidden, "this form was sent from another site, so nothing was done"))
	case r.URL.Path == "/":
		http.Redirect(w, r, Path, http.StatusSeeOther)
	default:
		c.mux.ServeHTTP(w, r)
	}
}

// isLoopbackHost guards against DNS rebinding, where another site's name is pointed at this machine.
func isLoopbackHost(host string) bool {
	name := (&url.URL{Host: host}).Hostname()
	return name == "127.0.0.1" || name == "localhost"
}

// handler answers a signed-in user with a page, or with nil if it has written the
// reply itself.
type handler func(*request) (view, error)

func (c *Console) serve(handle handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		v := &request{Console: c, w: w, r: r, form: r.URL.Query(), once: rand.Text()}
		if r.Method == http.MethodGet && r.Header.Get("Accept") == "text/event-stream" {
			v.stream(handle)
			return
		}
		var page view
		err := v.authenticate(r.Context())
		if err == nil {
			defer v.watchKey()()
		}
		if err == nil && r.Method == http.MethodGet {
			c.sessions.Rekey(w, r, v.session)
		}
		if err == nil && r.Method == http.MethodPost {
			var release func()
			release, err = v.readOwnForm()
			defer release()
		}
		if err == nil {
			err = checkText(v.form, r.URL.Path)
		}
		if err == nil {
			page, err = handle(v)
		}
		switch {
		case err != nil && fault.FromStatus(err).Code == fault.Unauthorized:
			c.sendToSignIn(w, r)
		case err != nil:
			c.fail(w, r, v.basePage("", ""), err)
		case page != nil:
			c.render(w, r, page)
		}
	}
}

// watchKey interrupts the request's reads and writes if its key is revoked, until stop is called.
func (v *request) watchKey() (stop func()) {
	ctx, h := v.r.Context(), v.holder()
	return v.config.WatchKey(ctx, h.Tenant, h.Key, func(cause error) { httplimit.End(ctx, cause) })
}

func (v *request) holder() quota.Holder {
	return quota.Holder{Tenant: v.who.GetTenant().GetId(), Key: v.who.GetKey().GetId()}
}

// readOwnForm reads a signed-in user's form, and checks that the form came from the console. A large
// form counts against the user's key until release is called.
func (v *request) readOwnForm() (release func(), err error) {
	release = func() {}
	size, holder := ConsoleFormBytes, v.holder()
	if v.r.ContentLength >= 0 {
		size = int(min(v.r.ContentLength, ConsoleFormBytes))
	}
	if size > ConsoleSignInBytes {
		if err := v.formBytes.Take(holder, size); err != nil {
			return release, httplimit.Report(v.r.Context(), err)
		}
		release = func() { v.formBytes.Release(holder, size) }
	}
	v.form, err = readForm(v.r)
	if err != nil {
		return release, err
	}
	return release, v.sessions.CheckFormToken(v.session, v.form.Get("csrf"))
}

func readForm(r *http.Request) (url.Values, error) {
	err := r.ParseForm()
	if tooLarge, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, fault.New(fault.InvalidArgs, "the form is over the limit of %d bytes", tooLarge.Limit)
	}
	if fault.Is(err, fault.Unauthorized) { // The key was revoked during the read.
		return nil, err
	}
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "the form did not arrive whole; send it again")
	}
	return r.PostForm, nil
}

func noSuchPage(*request) (view, error) {
	return nil, fault.New(fault.NotFound, "the console has no page at this address")
}

func (c *Console) fail(w http.ResponseWriter, r *http.Request, f basePage, err error) {
	f.showError(err)
	f.Page = "error"
	f.Title = http.StatusText(f.status)
	c.render(w, r, &f)
}

func (c *Console) render(w http.ResponseWriter, r *http.Request, page view) {
	var html bytes.Buffer
	f := page.base()
	if r.Method == http.MethodPost {
		f.FormAddress = formAddress(r)
	}
	if err := c.templates.Page(f.Page).Execute(&html, page); err != nil {
		c.config.Logger.Error("a page of the console failed", "page", f.Page, "error", err)
		http.Error(w, "The page failed; the gateway's log has the cause.", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	if f.status != 0 {
		w.WriteHeader(f.status)
	}
	_, _ = html.WriteTo(w) // a failure means that the user has gone
}
