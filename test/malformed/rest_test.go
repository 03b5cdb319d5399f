package malformed

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/gateway"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// route is a REST route, or a page or form of the console.
type route struct {
	verb, path string
	// example is a request in text format, or a form.
	example string
	// method is nil for the console.
	method protoreflect.MethodDescriptor
}

// routes reads the REST routes from the methods' annotations, and adds the console's.
func routes() (all []route) {
	for _, m := range methodsOf(apiPackage) {
		rule := proto.GetExtension(m.Options(), annotations.E_Http).(*annotations.HttpRule).ProtoReflect()
		verb := rule.WhichOneof(rule.Descriptor().Oneofs().ByName("pattern"))
		all = append(all, route{strings.ToUpper(string(verb.Name())), rule.Get(verb).String(), examples[m.Name()], m})
	}
	for _, line := range consoleExamples {
		verb, target, _ := strings.Cut(line, " ")
		path, form, _ := strings.Cut(target, "?")
		all = append(all, route{verb: verb, path: "/console/" + path, example: form})
	}
	return all
}

// consoleExamples leaves out signing out, which would end the fuzzer's session.
var consoleExamples = []string{
	"GET ?selector=env%3Dprod&by=env&state=online&page=0",
	"GET agents/web-1?range=day",
	"GET jobs?agent=web-1&type=PING&state=queued&page=",
	"GET jobs/$job?page=",
	"GET jobs/$job/receipt?page=",
	"GET run?type=SITE_CREATE&to=web-1&target=",
	"GET batches?page=",
	"GET batches/$batch?state=pending&page=",
	"GET batches/$batch/retry?skipped=1&unknown=",
	"GET search?q=web",
	"GET problems?page=",
	"GET run?again=$job",
	"GET rollouts?page=",
	"GET rollouts/$rollout?page=",
	"GET query?sql=SELECT+1",
	"GET tokens?page=",
	"GET audit?agent=web-1&job=$job&actor=admin&type=&page=",
	"GET sign-in?next=/console/jobs&ended=1",
	"POST sign-in?key=a&tenant=other&next=/console/jobs",
	"POST agents/spare/release?reason=",
	"POST jobs/$queued/cancel?reason=late",
	"POST jobs/$queued/resolve?state=failed&reason=seen",
	"POST run?type=SITE_CREATE&to=web-1&args/domain=a.invalid&timeout=5&expires=5&lane=a",
	"POST run?type=PING&target=selector&selector=env%3Dprod&canary=1&max_parallel=2&max_failures=1&soak=0",
	"POST run?type=SHELL&target=servers&servers=web-*&args/command=true&args/secret_env:name=A&args/secret_env=b",
	"POST batches/$batch/retry?skipped=1&latest=$batch&targets=a&once=a",
	"POST agents/spare/dismiss?subject=nginx",
	"POST run/edit?sealed=a",
	"POST run/confirm?sealed=a",
	"POST batches/$batch/cancel?reason=late",
	"POST rollouts/$rollout/pause?reason=",
	"POST query?sql=SELECT+1&target=all&timeout=5",
	"POST tokens?labels=a%3Db&uses=1&hours=1",
	"POST tokens/$token/revoke?reason=",
}

// FuzzREST calls every REST route, and the console.
func FuzzREST(f *testing.F) {
	all := routes()
	for i, r := range all {
		f.Add(uint16(i), r.example, []byte{}, nowhere, "")
		f.Add(uint16(i), r.example, []byte{1}, nowhere, "")
		f.Add(uint16(i), r.example, []byte{}, inPath, "%ff")
		if r.verb == http.MethodGet {
			f.Add(uint16(i), r.example, []byte{}, inQuery, "page_token=%ff")
		} else {
			f.Add(uint16(i), r.example, []byte{}, inBody, `{"name": "\ud800", "args": {"a": [1e999]}}`)
		}
	}
	seed := func(verb, path string, place uint8, raw string) {
		i := slices.IndexFunc(all, func(r route) bool { return r.verb == verb && r.path == path })
		f.Add(uint16(i), all[i].example, []byte{}, place, raw)
	}
	for _, header := range []string{
		"Authorization: Bearer \xff", "Yakgate-Tenant: other", "Idempotency-Key: \xff", "Traceparent: 00-0-0-0",
		"Accept: text/event-stream", "Last-Event-ID: \xff", "Grpc-Timeout: soon", "Grpc-Metadata-A-Bin: !",
		"X-Forwarded-Host: \xff", "X-Forwarded-For: \xff", "X-HTTP-Method-Override: DELETE", "TE: trailers",
		"Yakgate-Tenant: " + strings.Repeat("a", 33_000), "Idempotency-Key: " + strings.Repeat("a", 30_000),
	} {
		seed(http.MethodPost, "/v1/jobs", inHeaders, header)
		seed(http.MethodGet, "/v1/events/watch", inHeaders, header)
		seed(http.MethodGet, "/console/jobs", inHeaders, header)
	}
	for _, query := range []string{"metadata[%ff]=a", "states=99", "page_size=1&page_size=2", "a;b", "metadata.key=a"} {
		seed(http.MethodGet, "/v1/jobs", inQuery, query)
	}

	next := renewedSites(f)
	f.Fuzz(func(t *testing.T, index uint16, text string, edits []byte, place uint8, raw string) {
		s, route := next(), all[int(index)%len(all)]
		r := s.requestFor(route, text, edits, only(inPath, place, raw))
		r.target += "&" + only(inQuery, place, raw)
		r.target = strings.TrimSuffix(r.target, "?&")
		r.headers += "\n" + only(inHeaders, place, raw)
		r.body = spoil(r.body, place, raw)
		r.staysOpen = opensStream.MatchString(r.target)
		a, err := s.send(t.Context(), r)
		if err != nil || failedREST(r, a) {
			t.Errorf("%v\nwas answered with %v (%v)", r, a, err)
		}
		s.log.check(t)
	})
}

var opensStream = regexp.MustCompile(`/(watch|wait|status)\b`)

func failedREST(r request, a answer) bool {
	if a.status == http.StatusGatewayTimeout {
		// The one exception: a well-formed Grpc-Timeout sets a deadline, and 504 says that it has passed.
		return !strings.Contains(strings.ToLower(r.headers), "grpc-timeout: ")
	}
	// A stream that has begun reports its failure in the body.
	return a.status >= http.StatusInternalServerError || bytes.Contains(a.body, []byte(`"code":"ERR_INTERNAL"`))
}

// requestFor builds a request whose target has a "?". A segment that is not empty replaces a part of the path.
func (s *site) requestFor(to route, text string, edits []byte, segment string) request {
	r := request{method: to.verb, origin: "https://" + s.APIAddr()}
	if to.method == nil {
		s.fillForm(&r, to, text, edits, segment)
		return r
	}
	r.headers = "Authorization: Bearer " + s.key
	m := s.build(to.method.Input(), text, to.example, edits).ProtoReflect()
	path := pathVariable.ReplaceAllStringFunc(to.path, func(variable string) string {
		field := m.Descriptor().Fields().ByName(protoreflect.Name(strings.Trim(variable, "{}")))
		defer m.Clear(field)
		return cmp.Or(segment, url.PathEscape(m.Get(field).String()))
	})
	if path == to.path {
		path += segment
	}
	// An edit can make a value that has no JSON form. The request then has no fields.
	body, _ := protojson.MarshalOptions{UseProtoNames: true}.Marshal(m.Interface())
	query := url.Values{}
	if to.verb == http.MethodGet || to.verb == http.MethodDelete {
		addParameters(query, "", body)
	} else {
		r.body = body
	}
	r.target = path + "?" + query.Encode()
	return r
}

var pathVariable = regexp.MustCompile(`\{\w+\}`)

// addParameters adds a JSON value to a query, under a name such as filter.types or metadata[a].
func addParameters(query url.Values, name string, value json.RawMessage) {
	var members map[string]json.RawMessage
	var items []json.RawMessage
	text := string(value)
	switch {
	case len(value) == 0:
	case json.Unmarshal(value, &members) == nil:
		for key, member := range members {
			if name == "metadata" {
				addParameters(query, fmt.Sprintf("%s[%s]", name, key), member)
			} else {
				addParameters(query, strings.TrimPrefix(name+"."+key, "."), member)
			}
		}
	case json.Unmarshal(value, &items) == nil:
		for _, item := range items {
			addParameters(query, name, item)
		}
	default:
		_ = json.Unmarshal(value, &text) // A number or a boolean stays as it is written.
		query.Add(name, text)
	}
}

// fillForm makes r a request of a signed-in user of the console.
func (s *site) fillForm(r *request, to route, text string, edits []byte, segment string) {
	form, _ := url.ParseQuery(s.expand(text)) // The fields that parse are enough.
	if len(edits) > 0 && len(form) > 0 {
		e := s.editor(edits)
		form.Set(pick(e, slices.Sorted(maps.Keys(form))), e.text())
	}
	r.headers = "Content-Type: application/x-www-form-urlencoded\nCookie: " + s.cookie
	r.target = s.expand(to.path) + segment + "?"
	if to.verb == http.MethodGet {
		r.target += form.Encode()
		return
	}
	form.Set("csrf", s.csrf)
	r.body = []byte(form.Encode())
}

func (s *site) signIn(ctx context.Context) {
	r := request{
		method: http.MethodPost, origin: "https://" + s.APIAddr(), target: "/console/sign-in",
		headers: "Content-Type: application/x-www-form-urlencoded", body: []byte("key=" + url.QueryEscape(s.key)),
	}
	s.cookie, _, _ = strings.Cut(expect.Must(s.send(ctx, r)).header.Get("Set-Cookie"), ";")
	r = request{method: http.MethodGet, origin: r.origin, target: "/console/tokens", headers: "Cookie: " + s.cookie}
	page := expect.Must(s.send(ctx, r)).body
	s.csrf = string(regexp.MustCompile(`name="csrf" value="([^"]+)"`).FindSubmatch(page)[1])
}

// An example that is refused as invalid would keep the fuzzer from the code behind the checks.
func TestTheExamplesPassTheGatewaysChecks(t *testing.T) {
	s := startSite(t, nil)
	for _, route := range routes() {
		if route.method == nil || route.method.Name() == "CreateWebhook" || examples[route.method.Name()] == "" {
			continue
		}
		r := s.requestFor(route, route.example, nil, "")
		r.staysOpen = staysOpen(route.method)
		a := expect.Must(s.send(t.Context(), r))
		if a.status == http.StatusBadRequest || a.status == http.StatusUnauthorized {
			t.Errorf("%v\nwas answered with %v", r, a)
		}
	}
}

func TestTheFuzzerCannotCreateAWebhook(t *testing.T) {
	receiver := httptest.NewServer(http.NotFoundHandler())
	defer receiver.Close()
	s := startSite(t, func(c *gateway.Config) { c.Advanced.WebhookAllow = []string{"127.0.0.1"} })
	valid := &apiv1.CreateWebhookRequest{Url: receiver.URL}
	body := string(expect.Must(protojson.Marshal(valid)))
	for _, target := range []string{"/v1/webhooks", "/v1/w%65bhooks?", "/v1/webhooks/"} {
		for _, body := range []string{body, "\uFEFF" + body, `{"types": [], ` + body[1:]} {
			expect.Must(s.send(t.Context(), request{
				method: http.MethodPost, origin: "https://" + s.APIAddr(), target: target,
				headers: "Authorization: Bearer " + s.key, body: []byte(body),
			}))
		}
	}
	create := apiv1.File_yakgate_api_v1_webhooks_proto.Services().Get(0).Methods().ByName("CreateWebhook")
	if err := s.call(t.Context(), create, expect.Must(proto.Marshal(valid)), ""); err == nil {
		t.Error("the call over gRPC succeeded")
	}
	made := expect.Must(s.api.Webhooks.ListWebhooks(t.Context(), new(apiv1.ListWebhooksRequest))).GetWebhooks()
	if len(made) > 0 {
		t.Errorf("the gateway has the webhooks %v", made)
	}
	if _, err := s.api.Webhooks.CreateWebhook(t.Context(), valid); err != nil {
		t.Errorf("the request is refused even without the fuzzer's precaution: %v", err)
	}
}
