package main

import (
	"encoding/json"
	"slices"
	"strings"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/yakgate/yakgate/commandspec"
)

// commandSchema names the schema that describes commandFields together, because the type decides what the args are.
const commandSchema = "Command"

var commandFields = []protoreflect.Name{"type", "args", "args_json"}

// runsCommand reports whether a request has all of commandFields.
func runsCommand(message protoreflect.MessageDescriptor) bool {
	return !slices.ContainsFunc(commandFields, func(name protoreflect.Name) bool { return message.Fields().ByName(name) == nil })
}

// addCommands defines commandSchema as a choice of each built-in command, and of base.yaml's OtherCommand.
func (s *schemaSet) addCommands(specs []commandspec.Spec) {
	choice := &schema{Description: "A command's type, and the args that go with that type."}
	builtin := &schema{Description: "The types of the built-in commands.", Type: types{"string"}}
	for _, spec := range specs {
		choice.OneOf = append(choice.OneOf, s.command(spec))
		builtin.Enum = append(builtin.Enum, spec.Type)
	}
	choice.OneOf = append(choice.OneOf, ref("OtherCommand"))
	s.define(commandSchema, "commandspec", choice.raw)
	s.define("BuiltinCommandType", "commandspec", builtin.raw)
}

// command defines two schemas for a command such as SITE_CREATE: SiteCreateArgs and SiteCreateCommand.
func (s *schemaSet) command(spec commandspec.Spec) *schema {
	name := pascalCase(spec.Type)
	source := protoreflect.FullName(spec.Type)
	// A reference within the command's schema must go on pointing into it.
	text := strings.ReplaceAll(spec.Schema, `"#/`, `"`+schemaPrefix+name+"Args/")
	var keywords map[string]json.RawMessage
	if err := json.Unmarshal([]byte(text), &keywords); err != nil {
		s.fail("the schema of %s: %w", spec.Type, err)
	}
	delete(keywords, "$schema")
	delete(keywords, "title") // Some generators would name the type after it.
	args := s.define(name+"Args", source, func() json.RawMessage {
		text, _ := json.Marshal(keywords) // They have just been decoded.
		return text
	})
	command := &schema{
		Description: spec.Description,
		Type:        types{"object"},
		Required:    []string{"type"},
		Properties:  map[string]*schema{"type": {Type: types{"string"}, Const: spec.Type}, "args": args},
		Not:         ref("ArgsAsText"),
	}
	if spec.Check([]byte("{}")) != nil {
		command.Required = append(command.Required, "args")
	}
	return s.define(name+"Command", source, command.raw)
}

func pascalCase(commandType string) string {
	var name strings.Builder
	for word := range strings.SplitSeq(commandType, "_") {
		name.WriteString(word[:1] + strings.ToLower(word[1:]))
	}
	return name.String()
}
