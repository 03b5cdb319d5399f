package config

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/yamltext"
)

func loadYAML(flags *pflag.FlagSet, path string, text []byte, rest any) error {
	root, err := parseYAML(text)
	if err == nil && root != nil {
		err = apply(flags, root, rest)
	}
	if err != nil {
		return fault.New(fault.InvalidArgs, "%s: %w", path, err)
	}
	return nil
}

// parseYAML returns the file's one mapping, or nil if the file says nothing.
func parseYAML(text []byte) (root *yaml.Node, err error) {
	documents, err := yamltext.Parse(text)
	if err != nil {
		return nil, fmt.Errorf("%w%s", err, pasteHint(text))
	}
	for _, document := range documents {
		switch {
		case isNull(document.Content[0]):
		case root != nil:
			return nil, yamltext.ErrorAt(document, "a second YAML document begins here; keep all settings in one")
		case document.Content[0].Kind != yaml.MappingNode:
			return nil, yamltext.ErrorAt(document.Content[0], `expected "key: value" lines%s`, pasteHint(text))
		default:
			root = document.Content[0]
		}
	}
	return root, nil
}

// pasteHint names the first of some characters that pasting leaves in a file and that are hard to see in an editor.
func pasteHint(text []byte) string {
	for _, suspect := range []struct{ mark, hint string }{
		{"\u00a0", "has a no-break space; type a plain one"},
		{"```", "has a Markdown fence; remove it"},
		{"\n\t", "begins with a tab; indent with spaces"},
	} {
		if i := bytes.Index(text, []byte(suspect.mark)); i >= 0 {
			line, _ := textfile.Position(text, i+1)
			return fmt.Sprintf(" (line %d %s)", line, suspect.hint)
		}
	}
	return ""
}

func apply(flags *pflag.FlagSet, root *yaml.Node, rest any) error {
	var fields map[string]reflect.Value
	if rest != nil {
		fields = fieldsOf(reflect.ValueOf(rest).Elem())
	}
	names := slices.DeleteFunc(settings(flags), func(name string) bool { return name == FileFlag })
	return eachKey(root, slices.AppendSeq(names, maps.Keys(fields)), func(name string, value *yaml.Node) error {
		if field, ok := fields[name]; ok {
			return decodeInto(field, name, value)
		}
		if flags.Changed(name) {
			return nil
		}
		return setFromYAML(flags.Lookup(name), value)
	})
}

// eachKey visits the keys of a mapping that have a value, and refuses one that
// is unknown or repeated.
func eachKey(mapping *yaml.Node, known []string, visit func(name string, value *yaml.Node) error) error {
	slices.Sort(known)
	lines := map[string]int{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key, value := pair[0], yamltext.Resolve(pair[1])
		name := Normalize(key.Value)
		if !slices.Contains(known, name) {
			return yamltext.ErrorAt(key, "unknown key %.64q%s", key.Value, fault.Suggest(name, known))
		}
		if first, repeated := lines[name]; repeated {
			return yamltext.ErrorAt(key, "%s is already set on line %d", key.Value, first)
		}
		lines[name] = key.Line
		if isNull(value) {
			continue
		}
		if err := visit(name, value); err != nil {
			return err
		}
	}
	return nil
}

func setFromYAML(flag *pflag.Flag, value *yaml.Node) error {
	items := []*yaml.Node{value}
	if _, isList := flag.Value.(*list); isList && value.Kind == yaml.SequenceNode {
		items = value.Content
	}
	for _, item := range items {
		item = yamltext.Resolve(item)
		if item.Kind != yaml.ScalarNode {
			return yamltext.ErrorAt(item, "%s: expected a single value", flag.Name)
		}
		if err := set(flag, strings.TrimSpace(item.Value)); err != nil {
			return yamltext.ErrorAt(item, "%s: %w", flag.Name, err)
		}
	}
	return nil
}

// decodeInto decodes a node into target. It walks structs itself and does not leave that to the YAML library, so
// that nested keys accept the same spellings as flags, and a mistyped key gets a suggestion.
func decodeInto(target reflect.Value, name string, node *yaml.Node) error {
	_, decodesItself := target.Addr().Interface().(yaml.Unmarshaler)
	switch kind := target.Kind(); {
	case decodesItself:
	case target.Type() == reflect.TypeFor[time.Duration]():
		d, err := parseDuration(node.Value)
		if err != nil {
			return yamltext.ErrorAt(node, "%s: %w", name, err)
		}
		target.SetInt(int64(d))
		return nil
	case kind == reflect.Pointer:
		if target.IsNil() {
			target.Set(reflect.New(target.Type().Elem()))
		}
		return decodeInto(target.Elem(), name, node)
	case kind == reflect.Struct && node.Kind == yaml.MappingNode:
		fields := fieldsOf(target)
		return eachKey(node, slices.Collect(maps.Keys(fields)), func(key string, value *yaml.Node) error {
			return decodeInto(fields[key], name+"."+key, value)
		})
	case kind == reflect.Slice && node.Kind == yaml.SequenceNode:
		target.Set(reflect.MakeSlice(target.Type(), len(node.Content), len(node.Content)))
		for i, item := range node.Content {
			if err := decodeInto(target.Index(i), name, yamltext.Resolve(item)); err != nil {
				return err
			}
		}
		return nil
	case kind == reflect.Map && node.Kind == yaml.MappingNode && target.Type().Key().Kind() == reflect.String:
		return decodeMap(target, name, node)
	case node.Kind == yaml.MappingNode: // The library would compare all of its keys before it said the same.
		return yamltext.ErrorAt(node, "%s: expected %s", name, shape(kind))
	}
	err := node.Decode(target.Addr().Interface())
	if _, mismatch := errors.AsType[*yaml.TypeError](err); mismatch {
		return yamltext.ErrorAt(node, "%s: expected %s", name, shape(target.Kind()))
	}
	if err != nil {
		return yamltext.ErrorAt(node, "%s: %w", name, err)
	}
	return nil
}

func decodeMap(target reflect.Value, name string, node *yaml.Node) error {
	target.Set(reflect.MakeMap(target.Type()))
	for pair := range slices.Chunk(node.Content, 2) {
		key := yamltext.Resolve(pair[0]).Value
		value := reflect.New(target.Type().Elem()).Elem()
		if err := decodeInto(value, name+"."+key, yamltext.Resolve(pair[1])); err != nil {
			return err
		}
		target.SetMapIndex(reflect.ValueOf(key).Convert(target.Type().Key()), value)
	}
	return nil
}

// fieldsOf returns a struct's fields by their normalised keys.
func fieldsOf(v reflect.Value) map[string]reflect.Value {
	fields := map[string]reflect.Value{}
	for field, value := range v.Fields() {
		key, options, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		switch {
		case !field.IsExported() || key == "-":
		case options == "inline" && value.Kind() == reflect.Struct:
			maps.Copy(fields, fieldsOf(value))
		case key != "":
			fields[Normalize(key)] = value
		}
	}
	return fields
}

func shape(kind reflect.Kind) string {
	switch kind {
	case reflect.Struct, reflect.Map:
		return `indented "key: value" lines`
	case reflect.Slice:
		return "a list, such as [a, b]"
	case reflect.Bool:
		return "true or false"
	case reflect.String:
		return "a single value"
	}
	return "a number"
}

func isNull(node *yaml.Node) bool { return node.ShortTag() == "!!null" }
