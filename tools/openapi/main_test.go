package main

import (
	"strings"
	"testing"

	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// The tests in test/backend check the output against a gateway.

func TestWhatCannotBeDescribedIsAnError(t *testing.T) {
	expect.Must(describe(protoregistry.GlobalFiles, baseYAML))
	for _, c := range []struct{ old, changed, says string }{
		{"/v1/store/check:", "/v1/other:", "CheckStore: it streams, so describe its reply in base.yaml"},
		{"    QueryResultHost:", "    Job:", "would both be the schema Job"},
		{"- yakgate.api.v1.AgentStatus", "- yakgate.api.v1.Nothing", "there is no message yakgate.api.v1.Nothing"},
		{"/v1/rotate:", "/v1/other:", "post /v1/other, which is no method's route"},
		{"operationId: GetOpenAPI", "summary: The file", `unknown field "summary"`},
	} {
		_, err := describe(protoregistry.GlobalFiles, []byte(strings.Replace(string(baseYAML), c.old, c.changed, 1)))
		if err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("with %q: got %v, want %q", c.changed, err, c.says)
		}
	}
}

func TestAReferenceWithinACommandsSchemaStaysWithinIt(t *testing.T) {
	schemas := newSchemaSet(protoregistry.GlobalFiles, expect.Must(parseBase(baseYAML)).Components.Schemas)
	schemas.command(commandspec.Spec{
		Type: "CACHE_CLEAR", Schema: `{"$defs": {"zone": {"type": "string"}}, "properties": {"zone": {"$ref": "#/$defs/zone"}}}`,
	})
	if got := string(schemas.schemas["CacheClearArgs"]); !strings.Contains(got, `"#/components/schemas/CacheClearArgs/$defs/zone"`) {
		t.Errorf("the schema is %s", got)
	}
}
