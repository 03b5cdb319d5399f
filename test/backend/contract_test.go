package backend

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/yakgate/yakgate/test/harness"
)

// contract checks requests and replies against an OpenAPI file.
type contract struct {
	t        *testing.T
	compiler *jsonschema.Compiler
	// operations has the routes and the webhook, by their operationId.
	operations map[string]*operation
}

type operation struct {
	ID          string `json:"operationId"`
	Parameters  []parameter
	RequestBody *struct{ Required bool }
	Responses   map[string]struct {
		Content map[string]json.RawMessage
		Events  map[string]json.RawMessage `json:"x-events"`
	}

	verb, path string
	// pointer is the operation's place in the file.
	pointer string
}

type parameter struct {
	Ref      string `json:"$ref"`
	Name, In string
	Required bool
	Style    string
}

const (
	contractURL     = "yakgate:///openapi.json"
	jsonSchema      = "/content/application~1json/schema"
	errorSchema     = "/components/responses/Error" + jsonSchema
	idempotencyRef  = "#/components/parameters/IdempotencyKey"
	webhookDelivery = "ReceiveEvent"
)

func newContract(t *testing.T, file string) *contract {
	t.Helper()
	tree, err := jsonschema.UnmarshalJSON(strings.NewReader(file))
	check(t, err)
	closeReplies(tree)
	c := &contract{t: t, compiler: jsonschema.NewCompiler(), operations: map[string]*operation{}}
	c.compiler.DefaultDraft(jsonschema.Draft2020)
	c.compiler.AssertFormat()
	c.compiler.AssertContent()
	check(t, c.compiler.AddResource(contractURL, tree))

	var document struct {
		Paths, Webhooks map[string]map[string]*operation
	}
	check(t, json.Unmarshal([]byte(file), &document))
	for section, paths := range map[string]map[string]map[string]*operation{"paths": document.Paths, "webhooks": document.Webhooks} {
		for path, verbs := range paths {
			for verb, op := range verbs {
				op.verb, op.path = strings.ToUpper(verb), path
				op.pointer = fmt.Sprintf("/%s/%s/%s", section, url.PathEscape(strings.ReplaceAll(path, "/", "~1")), verb)
				c.operations[op.ID] = op
			}
		}
	}
	return c
}

// closeReplies makes an undeclared field an error. The file allows one, because a later version may add fields.
// The parts of a command stay open, because each describes only some fields of a request.
func closeReplies(file any) {
	schemas := file.(map[string]any)["components"].(map[string]any)["schemas"].(map[string]any)
	for name, schema := range schemas {
		keywords := schema.(map[string]any)
		partOfCommand := strings.HasSuffix(name, "Command") || name == "ArgsAsText"
		if keywords["type"] == "object" && keywords["additionalProperties"] == nil && !partOfCommand {
			keywords["additionalProperties"] = false
		}
	}
}

// validate checks JSON against the schema at a pointer into the file.
func (c *contract) validate(pointer, text string) error {
	c.t.Helper()
	schema, err := c.compiler.Compile(contractURL + "#" + pointer)
	check(c.t, err)
	value, err := jsonschema.UnmarshalJSON(strings.NewReader(text))
	if err != nil {
		return err
	}
	return schema.Validate(value)
}

func (c *contract) require(what, pointer, text string) {
	c.t.Helper()
	if err := c.validate(pointer, text); err != nil {
		c.t.Errorf("%s does not match the OpenAPI file: %v\n%.2000s", what, err, text)
	}
}

func (c *contract) operation(id string) *operation {
	c.t.Helper()
	if c.operations[id] == nil {
		c.t.Fatalf("the OpenAPI file has no operation %s; run `make generate`", id)
	}
	return c.operations[id]
}

// checkDelivery checks the headers and the body of a request to a webhook.
func (c *contract) checkDelivery(d delivery) {
	c.t.Helper()
	op := c.operation(webhookDelivery)
	c.require("a delivery", op.pointer+"/requestBody"+jsonSchema, d.Body)
	undeclared := d.Headers.Clone()
	for i, p := range op.Parameters {
		c.require(p.Name, fmt.Sprintf("%s/parameters/%d/schema", op.pointer, i), fmt.Sprintf("%q", d.Headers.Get(p.Name)))
		undeclared.Del(p.Name)
	}
	for name := range undeclared {
		if strings.HasPrefix(name, "Webhook-") {
			c.t.Errorf("the OpenAPI file lacks the header %s of a delivery", name)
		}
	}
}

// caller calls a gateway by the operations of its own OpenAPI file, and checks all that it sends and gets.
type caller struct {
	*contract
	g *harness.Gateway
	// succeeded has the operations that have had a reply with the status 200.
	succeeded map[string]bool
}

func newCaller(t *testing.T, g *harness.Gateway) *caller {
	t.Helper()
	return &caller{newContract(t, servedOpenAPI(t, g)), g, map[string]bool{}}
}

func servedOpenAPI(t *testing.T, g *harness.Gateway) string {
	t.Helper()
	reply := send(t, g, "GET /v1/openapi.json", "", "Authorization", "")
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK || reply.Header.Get("Content-Type") != "application/json" {
		t.Fatalf("a caller without a key gets %s: %.300s", reply.Status, readAll(t, reply))
	}
	return readAll(t, reply)
}

var placeholder = regexp.MustCompile(`\{\w+\}`)

// open sends a request that must match the file. The call is an operation's ID, the values for its path, and then
// any query, as in "WaitJob 42 ?timeout=1s".
func (c *caller) open(call, body string, headers ...string) (*operation, *http.Response) {
	c.t.Helper()
	call, query, _ := strings.Cut(call, " ?")
	words := strings.Fields(call)
	op := c.operation(words[0])
	path := placeholder.ReplaceAllStringFunc(op.path, func(string) string {
		words = words[1:]
		return url.PathEscape(words[0])
	})
	if query != "" {
		c.checkQuery(op, query)
		path += "?" + query
	}
	if body != "" {
		c.require("a request of "+op.ID, op.pointer+"/requestBody"+jsonSchema, body)
	} else if op.RequestBody != nil && op.RequestBody.Required {
		c.t.Errorf("the OpenAPI file requires a body for %s", op.ID)
	}
	return op, send(c.t, c.g, op.verb+" "+path, body, headers...)
}

func (c *caller) checkQuery(op *operation, query string) {
	c.t.Helper()
	values, err := url.ParseQuery(query)
	check(c.t, err)
	for name := range values {
		name, _, isMap := strings.Cut(name, "[")
		if !slices.ContainsFunc(op.Parameters, func(p parameter) bool {
			return p.In == "query" && p.Name == name && isMap == (p.Style == "deepObject")
		}) {
			c.t.Errorf("the OpenAPI file lacks the parameter %s of %s", name, op.ID)
		}
	}
}

// reply is the JSON of a reply.
type reply string

// get returns the text at a path such as "token.id".
func (r reply) get(path string) string {
	raw := json.RawMessage(r)
	for name := range strings.SplitSeq(path, ".") {
		var members map[string]json.RawMessage
		_ = json.Unmarshal(raw, &members) // A missing value is empty.
		raw = members[name]
	}
	text := string(raw)
	_ = json.Unmarshal(raw, &text) // A value that is no string stays as JSON.
	return text
}

// ok makes a call that must succeed.
func (c *caller) ok(call, body string, headers ...string) reply {
	c.t.Helper()
	op, got := c.open(call, body, headers...)
	defer got.Body.Close()
	text := readAll(c.t, got)
	kind := got.Header.Get("Content-Type")
	if got.StatusCode != http.StatusOK || op.Responses["200"].Content[kind] == nil {
		c.t.Fatalf("%s: got %s with %s: %.1000s", call, got.Status, kind, text)
	}
	if kind == "application/json" {
		c.require("the reply to "+call, op.pointer+"/responses/200"+jsonSchema, text)
	}
	c.succeeded[op.ID] = true
	return reply(text)
}

// refused makes a call that must fail with a status.
func (c *caller) refused(status int, call, body string, headers ...string) reply {
	c.t.Helper()
	op, got := c.open(call, body, headers...)
	defer got.Body.Close()
	text := readAll(c.t, got)
	if got.Header.Get("Content-Type") == "text/event-stream" { // The stream began before it was refused.
		_, text, _ = strings.Cut(text, "event: error\ndata: ")
		c.require("the error of "+call, op.pointer+"/responses/200/x-events/error", text)
		return reply(text)
	}
	if got.StatusCode != status {
		c.t.Errorf("%s: got %s, want %d: %.300s", call, got.Status, status, text)
		return reply(text)
	}
	c.require("the error of "+call, errorSchema, text)
	return reply(text)
}

// stream reads events until the stream ends or more returns false. It returns the names of the events.
func (c *caller) stream(call, body string, more func(event) bool, headers ...string) []string {
	c.t.Helper()
	op, got := c.open(call, body, append(headers, "Accept", "text/event-stream")...)
	defer got.Body.Close()
	if got.Header.Get("Content-Type") != "text/event-stream" {
		c.t.Fatalf("%s: got %s: %s", call, got.Status, readAll(c.t, got))
	}
	names := map[string]bool{}
	for e := range eventsOf(c.t, got) {
		if e.name == "" {
			e.name = "message"
		}
		if op.Responses["200"].Events[e.name] == nil {
			c.t.Fatalf("the OpenAPI file lacks the event %q of %s", e.name, op.ID)
		}
		c.require("an event of "+call, op.pointer+"/responses/200/x-events/"+e.name, e.data)
		names[e.name] = true
		c.succeeded[op.ID] = c.succeeded[op.ID] || e.name != "error"
		if !more(e) {
			break
		}
	}
	return slices.Sorted(maps.Keys(names))
}
