// Package argsform makes a form of a command's JSON Schema, and args of the filled
// form. It checks only spelling: the schema itself has the last word. Whatever has
// no simpler field is typed as JSON, so every command can be run. No error quotes a
// value, since any may be secret.
package argsform

import (
	"bytes"
	"encoding/json"
	"net/url"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Kind is how a field is typed.
type Kind string

// The kinds of field.
const (
	Text Kind = "text"
	// Word is a short text, in which white space at the ends is a slip.
	Word Kind = "word"
	// Either is a word, or true or false.
	Either Kind = "either"
	Number Kind = "number"
	// Choice is one of a few words, and Flag is true or false.
	Choice Kind = "choice"
	Flag   Kind = "flag"
	// Lines is a list of texts, and Pairs has NAME=VALUE on each line.
	Lines Kind = "lines"
	Pairs Kind = "pairs"
	JSON  Kind = "json"
)

// longestWord is the highest maxLength of a Word.
const longestWord = 2048

// Field is one input. One that is left empty is left out of the args.
type Field struct {
	// Name is the input's, and Label is for people.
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
	_ = json.Unmarshal(text, &s) // what is not understood is typed as JSON
	return s
}

func (s schema) types() []string {
	var one string
	var many []string
	if json.Unmarshal(s.Type, &one) == nil {
		return []string{one}
	}
	_ = json.Unmarshal(s.Type, &many) // there may be none
	return many
}

func (s schema) is(typ string) bool { return slices.Equal(s.types(), []string{typ}) }

// Fields lists a schema's inputs, in its own order.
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
		p, path := parse(text), append(slices.Clone(parent), name)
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
	args, inner := map[string]json.RawMessage{}, map[string]map[string]json.RawMessage{}
	for _, f := range fields {
		typed := clean(form.Get(f.Name))
		if strings.TrimSpace(typed) == "" {
			continue
		}
		value, err := f.value(typed)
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

// clean undoes what browsers and editors add. A shell must not see the CRLF with
// which every line of a form is sent.
func clean(typed string) string {
	return strings.ReplaceAll(strings.TrimPrefix(typed, "\uFEFF"), "\r\n", "\n")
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
	case Pairs:
		pairs, err := ParsePairs(f.Label, typed)
		if err != nil {
			return nil, err
		}
		return json.Marshal(pairs)
	case JSON:
		if !json.Valid([]byte(word)) {
			return nil, fault.Field(f.Label, `must be JSON, such as {"name": "value"}; a text needs its quotes`)
		}
	}
	return json.RawMessage(word), nil
}

func lines(typed string) (list []string) {
	for line := range strings.Lines(typed) {
		if line = strings.TrimSpace(line); line != "" {
			list = append(list, line)
		}
	}
	return list
}

// ParsePairs reads NAME=VALUE from each line that is not blank.
func ParsePairs(label, typed string) (map[string]string, error) {
	pairs := map[string]string{}
	for i, line := range lines(clean(typed)) {
		name, value, ok := strings.Cut(line, "=")
		if name = strings.TrimSpace(name); !ok || name == "" {
			return nil, fault.Field(label, "entry %d is not NAME=VALUE; put one on each line", i+1)
		}
		if _, repeated := pairs[name]; repeated {
			return nil, fault.Field(label, "entry %d repeats an earlier name", i+1)
		}
		pairs[name] = strings.TrimSpace(value)
	}
	return pairs, nil
}
