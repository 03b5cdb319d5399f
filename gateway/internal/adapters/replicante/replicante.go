// Package replicante lets Replicante's callers reach an enrolled agent as if it were one of Replicante's own. A read is
// a transient job, and an action is an ordinary job. Each runs the equivalent command, so an API key and an allowlist
// permit the same here as in the API. Every refusal has Replicante's error body.
package replicante

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"math"
	"net/http"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel/trace"

	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/access"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/httplimit"
	"github.com/yakgate/yakgate/internal/base/quota"
	"github.com/yakgate/yakgate/internal/base/remedy"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/jobs/engine"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Prefix begins every path that the endpoint serves.
const Prefix = "/replicante/"

// Config is what the endpoint needs. Every field is required.
type Config struct {
	Access *access.Service
	Fleet  *fleet.Directory
	Jobs   *engine.Service
	// Authorize checks a call against the API's tables of roles and of rates.
	Authorize func(p access.Principal, method string) error
	Logger    *slog.Logger
}

// Endpoint is an http.Handler for the paths under Prefix. It must be served through package httplimit,
// which bounds the size of a body, and the time for which a caller can block a read or a write.
type Endpoint struct {
	config Config
	calls  *quota.Counter
}

// New returns an Endpoint.
func New(c Config) *Endpoint {
	return &Endpoint{config: c, calls: quota.NewCounter(ReplicanteCalls, "Replicante calls")}
}

// call is one request whose caller and server are known.
type call struct {
	Config
	request *http.Request
	route   route
	// target is the server in the path, and any datastore after it.
	target string
	by     access.Principal
	// apiKey is empty if the caller uses a client certificate.
	apiKey string
	agent  *apiv1.Agent
	// named is the datastore that the path names, or nil.
	named *agentv1.Datastore
	// rest is what follows the route's path: an action's ID or kind.
	rest string
}

// route is one call of the protocol. If its path ends in a slash, an ID or a kind follows.
type route struct {
	method, path string
	// apiMethod is the method of the API whose permission the route needs.
	apiMethod string
	serve     func(*call, context.Context) (any, error)
}

func findRoute(method, path string) (_ route, rest string, err error) {
	const getAgent, enqueue = apiv1.FleetService_GetAgent_FullMethodName, apiv1.JobService_EnqueueJob_FullMethodName
	for _, r := range []route{
		{http.MethodGet, "info/agent", getAgent, (*call).agentInfo},
		{http.MethodGet, "info/datastore", enqueue, (*call).datastoreInfo},
		{http.MethodGet, "shards", enqueue, (*call).shards},
		{http.MethodGet, "actions", getAgent, (*call).actionsEnabled},
		{http.MethodGet, "actions/available", getAgent, (*call).available},
		{http.MethodGet, "actions/queue", apiv1.JobService_ListJobs_FullMethodName, (*call).queue},
		{http.MethodGet, "actions/finished", apiv1.JobService_ListJobs_FullMethodName, (*call).finished},
		{http.MethodGet, "actions/info/", apiv1.JobService_ExplainJob_FullMethodName, (*call).actionInfo},
		{http.MethodPost, "actions/schedule/", enqueue, (*call).schedule},
	} {
		rest, found := strings.CutPrefix(path, r.path)
		if !found || !strings.HasSuffix(r.path, "/") && rest != "" && rest != "/" {
			continue
		}
		if method != r.method {
			return r, "", refuse(http.StatusMethodNotAllowed, freeForm,
				fault.New(fault.InvalidArgs, "%s takes %s, not %.20s", r.path, r.method, method))
		}
		return r, rest, nil
	}
	return route{}, "", fault.New(fault.NotFound, "there is no such call; they are under %sSERVER/api/unstable/, as in info/agent", Prefix)
}

func (e *Endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	ctx, end := context.WithCancelCause(trace.ContextWithSpanContext(r.Context(), traceOf(r.Header)))
	defer end(nil)
	var reply any
	c, err := e.admit(ctx, w, r)
	if err == nil {
		defer e.calls.Release(c.by.Holder(), 1)
		defer c.Access.WatchKey(ctx, c.by.TenantID, c.by.KeyID, func(cause error) {
			end(cause)
			httplimit.End(ctx, cause)
		})()
		reply, err = c.serve(ctx)
	}
	if cause := context.Cause(ctx); err != nil && fault.Is(cause, fault.Unauthorized) {
		err = cause
	}
	switch {
	case errors.Is(err, errNoAction):
		w.WriteHeader(http.StatusNotFound)
	case err != nil:
		if fault.Is(err, fault.Internal) && r.Context().Err() == nil {
			e.config.Logger.Error("a Replicante call failed", "error", err)
		}
		writeError(w, httplimit.Report(ctx, err))
	default:
		writeJSON(w, http.StatusOK, reply)
	}
}

// admit checks a request's route and caller. If it succeeds, it has counted the call in e.calls.
func (e *Endpoint) admit(ctx context.Context, w http.ResponseWriter, r *http.Request) (*call, error) {
	// A browser that has been given a password sends it with any site's form.
	if err := new(http.CrossOriginProtection).Check(r); err != nil {
		return nil, fault.New(fault.Forbidden, "a page of another site may not schedule actions")
	}
	target, path, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, Prefix), "/api/unstable/")
	route, rest, err := findRoute(r.Method, path)
	if err != nil {
		if route.method != "" {
			w.Header().Set("Allow", route.method)
		}
		return nil, err
	}
	c := &call{Config: e.config, request: r, route: route, target: target, rest: rest, apiKey: apiKey(r)}
	c.by, err = c.authenticate(ctx)
	if err != nil {
		return nil, err
	}
	owner := listen.Owner{Group: c.by.TenantID, Member: c.by.KeyID}
	if err := listen.FromContext(ctx).Authenticate(owner); err != nil {
		return nil, err
	}
	if err := c.Authorize(c.by, route.apiMethod); err != nil {
		return nil, err
	}
	return c, e.calls.Take(c.by.Holder(), 1)
}

// authenticate uses the request's API key, or else the client certificate of its connection.
func (c *call) authenticate(ctx context.Context) (access.Principal, error) {
	tenant := c.request.Header.Get("Yakgate-Tenant")
	if c.apiKey != "" {
		return c.Access.Authenticate(ctx, c.apiKey, tenant)
	}
	if state := c.request.TLS; state != nil && len(state.PeerCertificates) > 0 {
		return c.Access.AuthenticateCertificate(ctx, state.PeerCertificates[0], tenant)
	}
	return access.Principal{}, fault.New(fault.Unauthorized, "the call has no API key; send it as a bearer token or as "+
		"the password of basic authentication, or use a client certificate from `yakgate key certificate`")
}

// serve finds the call's server, and runs its route.
func (c *call) serve(ctx context.Context) (_ any, err error) {
	if c.route.apiMethod == apiv1.JobService_EnqueueJob_FullMethodName {
		// Charge before the engine would, so that a read that is over the rate writes no audit event.
		c.by, err = c.Access.Charge(c.by)
		if err != nil {
			return nil, err
		}
	}
	server, datastore, _ := strings.Cut(c.target, "/")
	c.agent, err = c.Fleet.Get(ctx, engine.Caller(c.by), server)
	if err != nil {
		return nil, err
	}
	if datastore != "" {
		c.named, err = c.findDatastore(datastore)
		if err != nil {
			return nil, err
		}
	}
	return c.route.serve(c, ctx)
}

// apiKey reads a bearer token or a basic password. It also accepts a basic user with no password, as in
// https://KEY@host.
func apiKey(r *http.Request) string {
	if user, password, ok := r.BasicAuth(); ok {
		return cmp.Or(password, user)
	}
	if scheme, key, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "bearer") {
		return strings.TrimSpace(key)
	}
	return ""
}

// The variants of Replicante's errors that are used here.
const (
	actionAlreadyExists = "ActionAlreadyExists"
	actionNotAvailable  = "ActionNotAvailable"
	invalidArgs         = "InvalidArgs"
	connection          = "Connection"
	storeOpFailed       = "StoreOpFailed"
	freeForm            = "FreeForm"
)

// refusalError is an error whose status and variant do not follow from its code.
type refusalError struct {
	error
	status  int
	variant string
}

func (r refusalError) Unwrap() error { return r.error }

func refuse(status int, variant string, err error) error { return refusalError{err, status, variant} }

// writeError adds a remedy for the command line, because the callers are operators.
func writeError(w http.ResponseWriter, err error) {
	e := fault.From(remedy.ForCLI(err))
	r, ok := errors.AsType[refusalError](err)
	if !ok {
		r = refusalError{status: fault.HTTPStatus(e), variant: freeForm}
		switch {
		case e.Code == fault.InvalidArgs:
			r.variant = invalidArgs
		case e.Code == fault.Unavailable, e.Code == fault.Timeout:
			r = refusalError{status: http.StatusInternalServerError, variant: connection}
		case r.status == http.StatusConflict, r.status > http.StatusInternalServerError:
			r.status = http.StatusInternalServerError // the protocol's only status for a failure that is not the caller's
		}
	}
	if wait := e.RetryAfter(); wait > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(wait.Seconds()))))
	}
	if r.status == http.StatusUnauthorized {
		w.Header()["Www-Authenticate"] = []string{`Basic realm="yakgate"`, "Bearer"}
	}
	writeJSON(w, r.status, struct {
		Error   string   `json:"error"`
		Layers  []string `json:"layers"`
		Trace   *string  `json:"trace"`
		Variant string   `json:"variant"`
	}{e.Message, []string{e.Message}, nil, r.variant})
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(body) // a failure means that the caller has gone
}
