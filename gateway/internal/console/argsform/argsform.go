// Package argsform turns a command's JSON Schema into form fields, and a filled form into args.
// It checks only the syntax of each value; the caller validates the args against the schema.
// A property that no simpler field fits is entered as JSON, so every command can be run. No error
// quotes a value, because any value may be secret.
package argsform

import (
	"bytes"
	"encoding/json"
	"net/url"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Kind says how a field's value is entered.
type Kind string

// The kinds of field.
const (
	Text Kind = "text"
	// Word is a short text. White space at its ends is removed.
	Word Kind = "word"
	// Either is a word, or true or false.
	Either Kind = "either"
	Number Kind = "number"
	// Choice is one of a few words, and Flag is true or false.
	Choice Kind = "choice"
	Flag   Kind = "flag"
	// Lines is a list of texts, and Pairs has rows of a name and a value.
	Lines Kind = "lines"
	Pairs Kind = "pairs"
	JSON  Kind = "json"
)

// longestWord is the highest maxLength of a Word.
const longestWord = 2048

// Field is one input. A field that is left empty is left out of the args.
type Field struct {
	// Name is the name of the HTML input, and Label is what the user sees.
	Name, Label, Help string
	Kind              Kind
	Required, Secret  bool
	Choices           []string

	path []string
}

type schema struct {
	Type        json.RawMessage `json:"type"`
	Description string          `json:"description"`
	Enum        json.RawMessage `json:"enum"`
	MaxLength   float64         `json:"maxLength"`
	WriteOnly   bool            `json:"writeOnly"`
	Required    []string        `json:"required"`
	Properties  json.RawMessage `json:"properties"`
	Items       json.RawMessage `json:"items"`
	Additional  json.RawMessage `json:"additionalProperties"`
}

func parse(text []byte) (s schema) {
	_ = json.Unmarshal(text, &s) // A schema that cannot be parsed gets a JSON field.
	return s
}

func (s schema) types() []string {
	var one string
	var many []string
	if json.Unmarshal(s.Type, &one) == nil {
		return []string{one}
	}
	_ = json.Unmarshal(s.Type, &many) // The schema may have no type.
	return many
}

func (s schema) is(typ string) bool { return slices.Equal(s.types(), []string{typ}) }

// Fields lists a schema's inputs, in the order of its properties.
func Fields(schemaJSON string) []Field {
	root := parse([]byte(schemaJSON))
	fields := root.fields(nil, true)
	if len(fields) == 0 && string(root.Additional) != "false" {
		return []Field{{Name: "args", Label: "args", Kind: JSON, Secret: strings.Contains(schemaJSON, `"writeOnly"`)}}
	}
	return fields
}

func (s schema) fields(parent []string, required bool) (fields []Field) {
	properties := json.NewDecoder(bytes.NewReader(s.Properties))
	if open, _ := properties.Token(); open != json.Delim('{') {
		return nil
	}
	for properties.More() {
		var text json.RawMessage
		token, err := properties.Token()
		name, isName := token.(string)
		if err != nil || !isName || properties.Decode(&text) != nil {
			break
		}
		p := parse(text)
		path := append(slices.Clone(parent), name)
		needed := required && slices.Contains(s.Required, name)
		if parent == nil && p.is("object") && !p.WriteOnly {
			if inner := p.fields(path, needed); len(inner) > 0 {
				fields = append(fields, inner...)
				continue
			}
		}
		f := Field{Name: "args", Label: strings.Join(path, "."), Help: p.Description, Required: needed, path: path}
		for _, part := range path {
			f.Name += "/" + url.PathEscape(part)
		}
		f.Kind, f.Choices = p.kind()
		f.Secret = p.WriteOnly || f.Kind != Text && bytes.Contains(text, []byte(`"writeOnly"`))
		fields = append(fields, f)
	}
	return fields
}

func (s schema) kind() (Kind, []string) {
	var choices []string
	switch {
	case json.Unmarshal(s.Enum, &choices) == nil && len(choices) > 0:
		return Choice, choices
	case s.is("boolean"):
		return Flag, []string{"true", "false"}
	case s.is("string") && s.MaxLength > 0 && s.MaxLength <= longestWord && !s.WriteOnly:
		return Word, nil
	case s.is("string"):
		return Text, nil
	case s.is("integer"), s.is("number"):
		return Number, nil
	case s.is("array") && parse(s.Items).is("string"):
		return Lines, nil
	case s.is("object") && parse(s.Additional).is("string"):
		return Pairs, nil
	case slices.Equal(slices.Sorted(slices.Values(s.types())), []string{"boolean", "string"}):
		return Either, nil
	}
	return JSON, nil
}

// Args makes a JSON object of a filled form.
func Args(fields []Field, form url.Values) ([]byte, error) {
	args := map[string]json.RawMessage{}
	inner := map[string]map[string]json.RawMessage{} // the properties that are objects
	for _, f := range fields {
		value, err := f.read(form)
		if err == nil && value == nil {
			continue
		}
		if err != nil || f.path == nil {
			return value, err
		}
		if len(f.path) == 1 {
			args[f.path[0]] = value
			continue
		}
		if inner[f.path[0]] == nil {
			inner[f.path[0]] = map[string]json.RawMessage{}
		}
		inner[f.path[0]][f.path[1]] = value
	}
	for name, object := range inner {
		args[name], _ = json.Marshal(object) // its values are valid
	}
	return json.Marshal(args)
}

// clean removes a byte order mark, and turns CRLF into LF. Browsers send every line of a form
// with CRLF, which would break a shell script.
func clean(typed string) string {
	return strings.ReplaceAll(strings.TrimPrefix(typed, "\uFEFF"), "\r\n", "\n")
}

// read returns the field's value, or nil if the field is empty.
func (f Field) read(form url.Values) (json.RawMessage, error) {
	if f.Kind == Pairs {
		pairs, err := f.pairs(form)
		if len(pairs) == 0 {
			return nil, err
		}
		return json.Marshal(pairs)
	}
	typed := clean(form.Get(f.Name))
	if strings.TrimSpace(typed) == "" {
		return nil, nil
	}
	return f.value(typed)
}

func (f Field) value(typed string) (json.RawMessage, error) {
	word := strings.TrimSpace(typed)
	literal := word == "true" || word == "false"
	number := json.Valid([]byte(word)) && strings.ContainsAny(word[:1], "-0123456789")
	switch f.Kind {
	case Text, Choice:
		return json.Marshal(typed)
	case Word:
		return json.Marshal(word)
	case Either:
		if !literal {
			return json.Marshal(word)
		}
	case Number:
		if !number {
			return nil, fault.Field(f.Label, "must be a number, such as 8080")
		}
	case Flag:
		if !literal {
			return nil, fault.Field(f.Label, "must be true or false")
		}
	case Lines:
		return json.Marshal(lines(typed))
	case JSON:
		if !json.Valid([]byte(word)) {
			return nil, fault.Field(f.Label, `must be JSON, such as {"name": "value"}; a text needs its quotes`)
		}
	}
	return json.RawMessage(word), nil
}

func lines(typed string) (list []string) {
	for line := range strings.Lines(typed) {
		line = strings.TrimSpace(line)
		if line != "" {
			list = append(list, line)
		}
	}
	return list
}
