package compat

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/audit"
	"github.com/yakgate/yakgate/test/compat/baseline"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// `buf breaking` does not look at a method's options.
func TestPromisedRoutes(t *testing.T) {
	var facts []string
	protoregistry.GlobalFiles.RangeFilesByPackage("yakgate.api.v1", func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			methods := file.Services().Get(i).Methods()
			for j := range methods.Len() {
				first := proto.GetExtension(methods.Get(j).Options(), annotations.E_Http).(*annotations.HttpRule)
				for _, rule := range append(first.GetAdditionalBindings(), first) {
					for verb, path := range map[string]string{"GET": rule.GetGet(), "POST": rule.GetPost(), "PUT": rule.GetPut(), "PATCH": rule.GetPatch(), "DELETE": rule.GetDelete()} {
						if path != "" {
							facts = append(facts, fmt.Sprintf("%s %s is %s, with the body %q", path, verb, methods.Get(j).Name(), rule.GetBody()))
						}
					}
				}
			}
		}
		return true
	})
	baseline.Hold(t, "testdata/api/routes.txt", facts)
}

func TestPromisedEventTypes(t *testing.T) {
	baseline.Hold(t, "testdata/api/events.txt", audit.Types())
}

func TestPromisedCommands(t *testing.T) {
	var facts []string
	for _, spec := range commandspec.Builtins() {
		facts = append(facts, fmt.Sprintf("%s is read-only: %t, is convergent: %t, needs %v", spec.Type, spec.ReadOnly, spec.Convergent, spec.Capabilities))
		facts = append(facts, schemaFacts(spec.Type, json.RawMessage(spec.Schema))...)
	}
	baseline.Hold(t, "testdata/api/commands.txt", facts)
}

// schemaFacts has one fact for each place in the args, with all that is asked of it
// there. So a new demand loses a fact, and a new optional property does not.
func schemaFacts(place string, schema json.RawMessage) (facts []string) {
	var keywords, properties map[string]json.RawMessage
	expect.OK(json.Unmarshal(schema, &keywords))
	for keyword, value := range keywords {
		switch {
		case keyword == "properties":
			expect.OK(json.Unmarshal(value, &properties))
			for name, inner := range properties {
				facts = append(facts, schemaFacts(place+"."+name, inner)...)
			}
		case (keyword == "items" || keyword == "additionalProperties") && value[0] == '{':
			facts = append(facts, schemaFacts(place+".*", value)...)
		case keyword == "enum":
			var choices []json.RawMessage
			expect.OK(json.Unmarshal(value, &choices))
			for _, choice := range choices {
				facts = append(facts, fmt.Sprintf("%s may be %s", place, choice))
			}
			keywords[keyword] = json.RawMessage("true")
			continue
		case !strings.HasPrefix(keyword, "x-") && !slices.Contains([]string{"$schema", "title", "description", "examples"}, keyword):
			continue
		}
		delete(keywords, keyword)
	}
	return append(facts, fmt.Sprintf("%s %s", place, expect.Must(json.Marshal(keywords))))
}

func TestTheSchemaCheckTellsABreakFromAnAddition(t *testing.T) {
	const schema = `{"required": ["a"], "properties": {"a": {"description": "A.", "enum": ["x"]}, "b": {"items": {"type": "string"}}}}`
	for _, c := range []struct {
		from, to string
		breaks   bool
	}{
		{`["a"]`, `["a", "b"]`, true},
		{`"b"`, `"c"`, true},
		{`"x"`, `"y"`, true},
		{`"type"`, `"maxLength": 9, "type"`, true},
		{`"type"`, `"enum": ["z"], "type"`, true},
		{`"x"`, `"x", "y"`, false},
		{`"b"`, `"c": {}, "b"`, false},
		{`A.`, `Another.`, false},
	} {
		lost := baseline.Lost(strings.Join(schemaFacts("T", []byte(schema)), "\n"), schemaFacts("T", []byte(strings.Replace(schema, c.from, c.to, 1))))
		if len(lost) > 0 != c.breaks {
			t.Errorf("%s to %s: lost %q", c.from, c.to, lost)
		}
	}
}
