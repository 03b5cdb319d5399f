package commandspec

import (
	"bytes"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

var typeName = regexp.MustCompile(`^[A-Z][A-Z0-9_]{0,63}$`)

// Validate reports what is wrong with a spec. A schema must not load a file or URL, and must not be recursive,
// because the gateway compiles whatever an agent publishes. An empty schema accepts any object.
func (s Spec) Validate() error {
	switch {
	case !typeName.MatchString(s.Type):
		return fault.Field("type", "%q is not a command type: use up to 64 capitals, digits and underscores, as in CACHE_CLEAR", truncate(s.Type))
	case len(s.Description) > wirelimit.MessageBytes:
		return fault.Field("description", "that of %s is over the limit of %d bytes", s.Type, wirelimit.MessageBytes)
	case len(s.Capabilities) > wirelimit.RequiredCapabilities:
		return fault.Field("capabilities", "%s needs more than the limit of %d", s.Type, wirelimit.RequiredCapabilities)
	case slices.ContainsFunc(s.Capabilities, func(c string) bool { return c == "" || len(c) > wirelimit.NameBytes }):
		return fault.Field("capabilities", "each of %s must have 1 to %d bytes", s.Type, wirelimit.NameBytes)
	}
	_, err := s.compiled()
	return err
}

// schema is a compiled schema. It never changes.
type schema struct {
	root       *jsonschema.Schema
	hasSecrets bool
}

// schemaCache holds the results of compile. compile is a pure function, so the cache affects only speed.
var schemaCache struct {
	sync.RWMutex
	byText map[string]*schema
}

func (s Spec) compiled() (*schema, error) {
	schemaCache.RLock()
	c := schemaCache.byText[s.Schema]
	schemaCache.RUnlock()
	if c != nil {
		return c, nil
	}
	c, err := compile(s.Schema)
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "command %s: %w", truncate(s.Type), err)
	}
	schemaCache.Lock()
	defer schemaCache.Unlock()
	if schemaCache.byText == nil || len(schemaCache.byText) >= compiledSchemas {
		schemaCache.byText = map[string]*schema{}
	}
	schemaCache.byText[s.Schema] = c
	return c, nil
}

type noLoader struct{}

func (noLoader) Load(string) (any, error) {
	return nil, errors.New("a schema may not load a file or URL; put the part under $defs")
}

func compile(text string) (*schema, error) {
	if len(text) > schemaBytes {
		return nil, fault.Field("schema", "%d bytes is over the limit of %d", len(text), schemaBytes)
	}
	clean, err := canonical("schema", []byte(text))
	if err != nil {
		return nil, err
	}
	document, err := jsonschema.UnmarshalJSON(bytes.NewReader(clean))
	if err != nil {
		return nil, fault.Field("schema", "%w", err)
	}
	const location = "yakgate:///args.json"
	compiler := jsonschema.NewCompiler()
	compiler.DefaultDraft(jsonschema.Draft2020)
	compiler.UseLoader(noLoader{})
	if err := compiler.AddResource(location, document); err != nil {
		return nil, fault.Field("schema", "%w", err)
	}
	root, err := compiler.Compile(location)
	if err != nil {
		return nil, fault.Field("schema", "%.1000s", strings.Join(strings.Fields(err.Error()), " "))
	}
	if root.WriteOnly {
		return nil, fault.Field("schema", "put writeOnly on properties, not on the args as a whole")
	}
	c := &schema{root: root}
	for queue, seen := []*jsonschema.Schema{root}, 0; len(queue) > 0; queue = queue[1:] {
		part := queue[0]
		seen++
		if seen+len(queue) > schemaNodes {
			return nil, fault.Field("schema", "it is recursive, or has over %d parts with each $ref written out", schemaNodes)
		}
		if part.DynamicRef != nil || part.RecursiveRef != nil {
			return nil, fault.Field("schema", "$dynamicRef and $recursiveRef are not supported; use $ref")
		}
		if part.DraftVersion < 7 {
			return nil, fault.Field("schema", "drafts before 7 have no writeOnly; use draft 2020-12")
		}
		c.hasSecrets = c.hasSecrets || part.WriteOnly
		queue = append(queue, parts(part)...)
	}
	return c, nil
}

// subschemas gathers the schemas from fields that the library types loosely.
func subschemas(fields ...any) []*jsonschema.Schema {
	var found []*jsonschema.Schema
	for _, field := range fields {
		switch f := field.(type) {
		case *jsonschema.Schema:
			if f != nil {
				found = append(found, f)
			}
		case []*jsonschema.Schema:
			found = append(found, f...)
		}
	}
	return found
}

// inPlaceSchemas lists the subschemas that may apply to the same value as s.
func inPlaceSchemas(s *jsonschema.Schema) []*jsonschema.Schema {
	return slices.Concat(
		subschemas(s.Ref, s.AllOf, s.AnyOf, s.OneOf, s.Not, s.If, s.Then, s.Else),
		subschemas(slices.Collect(maps.Values(s.Dependencies))...),
		slices.Collect(maps.Values(s.DependentSchemas)),
	)
}

// parts lists every schema directly inside s.
func parts(s *jsonschema.Schema) []*jsonschema.Schema {
	return slices.Concat(
		inPlaceSchemas(s),
		slices.Collect(maps.Values(s.Properties)),
		slices.Collect(maps.Values(s.PatternProperties)),
		subschemas(s.AdditionalProperties, s.UnevaluatedProperties, s.PropertyNames, s.ContentSchema,
			s.Items, s.AdditionalItems, s.PrefixItems, s.Items2020, s.UnevaluatedItems, s.Contains),
	)
}

// schemaSet holds every schema that may apply to one value. It includes all branches of a choice, so that a value
// that is secret in any branch of an anyOf is treated as secret.
type schemaSet []*jsonschema.Schema

func schemasFor(schemas ...*jsonschema.Schema) schemaSet {
	for i := 0; i < len(schemas); i++ {
		schemas = append(schemas, inPlaceSchemas(schemas[i])...)
	}
	return schemas
}

func (p schemaSet) secret() bool {
	return slices.ContainsFunc(p, func(s *jsonschema.Schema) bool { return s.WriteOnly })
}

func (p schemaSet) property(name string) schemaSet {
	var found []*jsonschema.Schema
	for _, s := range p {
		named := subschemas(s.Properties[name])
		for pattern, sub := range s.PatternProperties {
			if pattern.MatchString(name) {
				named = append(named, sub)
			}
		}
		if len(named) == 0 {
			named = subschemas(s.AdditionalProperties, s.UnevaluatedProperties)
		}
		found = append(found, named...)
	}
	return schemasFor(found...)
}

func (p schemaSet) item(i int) schemaSet {
	var found []*jsonschema.Schema
	for _, s := range p {
		tuple, isTuple := s.Items.([]*jsonschema.Schema)
		if !isTuple {
			tuple = s.PrefixItems
			found = append(found, subschemas(s.Items)...)
		}
		if i < len(tuple) {
			found = append(found, tuple[i])
		} else {
			found = append(found, subschemas(s.Items2020, s.AdditionalItems, s.UnevaluatedItems)...)
		}
		found = append(found, subschemas(s.Contains)...)
	}
	return schemasFor(found...)
}

// names lists the properties that are declared here, sorted.
func (p schemaSet) names() []string {
	var names []string
	for _, s := range p {
		names = slices.AppendSeq(names, maps.Keys(s.Properties))
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// decode parses args into the form that the schema library needs, with exact numbers.
func decode(args []byte) (clean []byte, value any, err error) {
	clean, err = Canonical(args)
	if err != nil {
		return nil, nil, err
	}
	value, err = jsonschema.UnmarshalJSON(bytes.NewReader(clean))
	if err != nil {
		return nil, nil, fault.Field("args", "%w", err)
	}
	return clean, value, nil
}
