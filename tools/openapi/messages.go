package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
)

// direction says whether a message is in a request or a reply. Its JSON differs: a reply has every field, with
// null for an unset message, and may gain fields later. A request leaves out what it likes, and has no unknown field.
type direction int

const (
	inRequest direction = iota
	inReply
)

// schemaSet collects the named schemas. It keeps the errors that it finds, so that one run reports all of them.
type schemaSet struct {
	files   *protoregistry.Files
	schemas map[string]json.RawMessage
	// sources has what each generated schema was made from, to find two things with one name.
	sources  map[string]protoreflect.FullName
	problems []error
}

func newSchemaSet(files *protoregistry.Files, schemas map[string]json.RawMessage) *schemaSet {
	s := &schemaSet{files: files, schemas: schemas, sources: map[string]protoreflect.FullName{}}
	for name := range schemas {
		s.sources[name] = "base.yaml"
	}
	for _, name := range slices.Concat(neverNull, requiredByHandler) {
		if _, err := files.FindDescriptorByName(apiPackage + "." + name); err != nil {
			s.fail("rules.go names the field %s, which does not exist", name)
		}
	}
	return s
}

func (s *schemaSet) fail(format string, args ...any) {
	s.problems = append(s.problems, fmt.Errorf(format, args...))
}

func (s *schemaSet) err() error { return errors.Join(s.problems...) }

// define returns a reference to a named schema. It calls build only the first time, so a message may contain itself.
func (s *schemaSet) define(name string, source protoreflect.FullName, build func() json.RawMessage) *schema {
	switch known, ok := s.sources[name]; {
	case !ok:
		s.sources[name] = source
		s.schemas[name] = build()
	case known != source:
		s.fail("%s and %s would both be the schema %s; rename one", known, source, name)
	}
	return ref(name)
}

func (s *schemaSet) find(name protoreflect.FullName) protoreflect.MessageDescriptor {
	found, _ := s.files.FindDescriptorByName(name)
	message, ok := found.(protoreflect.MessageDescriptor)
	if !ok {
		s.fail("there is no message %s", name)
	}
	return message
}

func (s *schemaSet) addReplies(names []protoreflect.FullName) {
	for _, name := range names {
		if message := s.find(name); message != nil {
			s.reply(message)
		}
	}
}

// addWebhookTypes defines the types of events. It also checks that a delivery's data fits the schema of an Event:
// a delivery leaves out an unset message, where a reply has null.
func (s *schemaSet) addWebhookTypes(eventTypes []string) {
	s.define("WebhookEventType", "audit.Types", (&schema{
		Description: "The type of an event.", Type: types{"string"}, Enum: slices.Sorted(slices.Values(eventTypes)),
	}).raw)
	if event := s.find(apiPackage + ".Event"); event != nil {
		for field := range fieldsOf(event) {
			if nullable(field) {
				s.fail("%s may be unset, so WebhookDelivery in base.yaml needs a schema of its own for data", field.FullName())
			}
		}
	}
}

// reply describes a message as the gateway sends it.
func (s *schemaSet) reply(message protoreflect.MessageDescriptor) *schema {
	return s.define(string(message.Name()), message.FullName(), func() json.RawMessage {
		object := newObject(message)
		for field := range fieldsOf(message) {
			property := s.field(field, inReply)
			if nullable(field) {
				property = property.orNull()
			}
			property.Description = comment(field)
			// An unset field of a oneof is left out. That includes a field that is declared optional.
			object.add(field, property, field.ContainingOneof() == nil)
		}
		return object.raw()
	})
}

// request describes a message as the gateway accepts it, without the fields that are in the route's path.
func (s *schemaSet) request(message protoreflect.MessageDescriptor, inPath []string) *schema {
	name := string(message.Name())
	if !strings.HasSuffix(name, "Request") {
		name += "Input"
	}
	return s.define(name, message.FullName(), func() json.RawMessage {
		object := newObject(message)
		command := runsCommand(message)
		for field := range fieldsOf(message) {
			if slices.Contains(inPath, field.TextName()) || command && slices.Contains(commandFields, field.Name()) {
				continue
			}
			property := s.field(field, inRequest)
			property.Description = comment(field)
			object.add(field, property, required(field))
		}
		if command {
			return (&schema{AllOf: []*schema{object, ref(commandSchema)}, Unevaluated: nothing}).raw()
		}
		object.Additional = nothing
		return object.raw()
	})
}

func newObject(message protoreflect.MessageDescriptor) *schema {
	return &schema{Description: comment(message), Type: types{"object"}, Properties: map[string]*schema{}}
}

func (s *schema) add(field protoreflect.FieldDescriptor, property *schema, required bool) {
	s.Properties[field.TextName()] = property
	if required {
		s.Required = append(s.Required, field.TextName())
	}
}

func (s *schemaSet) field(field protoreflect.FieldDescriptor, where direction) *schema {
	var described *schema
	switch {
	case field.IsMap():
		described = &schema{Type: types{"object"}, Additional: s.value(field.MapValue(), where).raw()}
	case field.IsList():
		described = &schema{Type: types{"array"}, Items: s.value(field, where)}
	default:
		described = s.value(field, where)
	}
	if where == inRequest {
		constrain(described, field)
	}
	return described
}

// value describes one value of a field, as protojson writes it.
func (s *schemaSet) value(field protoreflect.FieldDescriptor, where direction) *schema {
	switch field.Kind() {
	case protoreflect.StringKind:
		return &schema{Type: types{"string"}}
	case protoreflect.BoolKind:
		return &schema{Type: types{"boolean"}}
	case protoreflect.BytesKind:
		return &schema{Type: types{"string"}, Format: "byte", Encoding: "base64"}
	case protoreflect.Int32Kind:
		return &schema{Type: types{"integer"}, Format: "int32"}
	case protoreflect.Uint32Kind:
		return &schema{Type: types{"integer"}, Format: "int64", Minimum: new(int32(0))}
	case protoreflect.Int64Kind:
		return largeInteger("int64", `^-?[0-9]+$`, where)
	case protoreflect.Uint64Kind:
		return largeInteger("uint64", `^[0-9]+$`, where)
	case protoreflect.DoubleKind:
		return ref("Double")
	case protoreflect.EnumKind:
		return s.enum(field.Enum())
	case protoreflect.MessageKind:
		return s.message(field.Message(), where)
	}
	s.fail("%s is a %s, which the generator cannot describe yet", field.FullName(), field.Kind())
	return new(schema)
}

// largeInteger describes a 64-bit integer. A reply has it as a string, and a request may also have a number.
func largeInteger(format, pattern string, where direction) *schema {
	described := &schema{Type: types{"string"}, Format: format, Pattern: pattern}
	if where == inRequest {
		described.Type = append(described.Type, "integer")
	}
	return described
}

func (s *schemaSet) message(message protoreflect.MessageDescriptor, where direction) *schema {
	switch message.FullName() {
	case "google.protobuf.Timestamp":
		return &schema{Type: types{"string"}, Format: "date-time"}
	case "google.protobuf.Duration":
		// This is not JSON Schema's format "duration", which is ISO 8601.
		return &schema{Type: types{"string"}, Pattern: `^-?[0-9]+(\.[0-9]{1,9})?s$`}
	case "google.protobuf.Struct":
		return &schema{Type: types{"object"}, Additional: anything}
	}
	if wellKnown(message) {
		s.fail("%s has a JSON form of its own, which the generator cannot describe yet", message.FullName())
	}
	if where == inRequest {
		return s.request(message, nil)
	}
	return s.reply(message)
}

func wellKnown(message protoreflect.MessageDescriptor) bool {
	return message.ParentFile().Package() == "google.protobuf"
}

func (s *schemaSet) enum(enum protoreflect.EnumDescriptor) *schema {
	return s.define(string(enum.Name()), enum.FullName(), func() json.RawMessage {
		described := &schema{Type: types{"string"}}
		var notes strings.Builder
		for i := range enum.Values().Len() {
			value := enum.Values().Get(i)
			described.Enum = append(described.Enum, string(value.Name()))
			if note := comment(value); note != "" {
				fmt.Fprintf(&notes, "- `%s`: %s\n", value.Name(), note)
			}
		}
		described.Description = paragraphs(comment(enum), notes.String())
		return described.raw()
	})
}

func fieldsOf(message protoreflect.MessageDescriptor) iter.Seq[protoreflect.FieldDescriptor] {
	return func(yield func(protoreflect.FieldDescriptor) bool) {
		for i := range message.Fields().Len() {
			if !yield(message.Fields().Get(i)) {
				return
			}
		}
	}
}

// comment returns the comment above a declaration, with each paragraph on one line.
func comment(d protoreflect.Descriptor) string {
	parts := strings.Split(d.ParentFile().SourceLocations().ByDescriptor(d).LeadingComments, "\n\n")
	for i, part := range parts {
		parts[i] = strings.Join(strings.Fields(part), " ")
	}
	return paragraphs(parts...)
}

func paragraphs(parts ...string) string {
	parts = slices.DeleteFunc(parts, func(part string) bool { return part == "" })
	return strings.TrimSpace(strings.Join(parts, "\n\n"))
}
