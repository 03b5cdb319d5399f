// Package document checks the text of a configuration, and compares it with what
// an agent has. It does no I/O.
package document

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/textfile"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/base/yamltext"
)

// Format is a configuration's syntax.
type Format string

// The formats. Text is not checked.
const (
	YAML Format = "yaml"
	JSON Format = "json"
	Text Format = "text"
)

// ParseFormat reads a format's name in any letter case. An empty name gives the empty Format.
func ParseFormat(name string) (Format, error) {
	switch f := Format(strings.ToLower(strings.TrimSpace(name))); f {
	case "", YAML, JSON, Text:
		return f, nil
	case "yml":
		return YAML, nil
	}
	return "", fault.Field("format", "%.40q is not yaml, json or text", name)
}

// FormatOf returns the format that a file's extension names. It is empty for any other extension.
func FormatOf(file string) Format {
	f, _ := ParseFormat(strings.TrimPrefix(path.Ext(file), ".")) // empty for any other
	return f
}

// ContentType is the format's media type.
func (f Format) ContentType() string {
	return map[Format]string{YAML: "text/yaml", JSON: "application/json", Text: "text/plain"}[f]
}

var errEmpty = errors.New("it is empty, which would stop or break an agent; to take a configuration away, delete it")

// Check returns a text as UTF-8 with LF, and refuses one that is empty or not
// valid. With mapping set it must be one mapping of names to values.
func Check(content string, f Format, mapping bool) ([]byte, error) {
	text, err := textfile.ReadFrom(strings.NewReader(content), "content", wirelimit.ConfigBytes)
	switch {
	case err != nil:
		return nil, err
	case len(bytes.TrimSpace(text)) == 0:
		err = errEmpty
	case f == JSON:
		err = checkJSON(text, mapping)
	case f == YAML:
		err = checkYAML(text, mapping)
	}
	if err != nil {
		return nil, fault.Field("content", "%w", err)
	}
	return text, nil
}

func checkJSON(text []byte, mapping bool) error {
	var value json.RawMessage
	err := json.Unmarshal(text, &value)
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		line, column := textfile.Position(text, int(syntax.Offset)-1)
		return fmt.Errorf("not valid JSON: line %d, column %d: %w", line, column, err)
	}
	switch bare := string(bytes.Join(bytes.Fields(value), nil)); {
	case err != nil:
		return err
	case bare == "null", bare == "{}":
		return errEmpty
	case mapping && bare[0] != '{':
		line, _ := textfile.Position(text, bytes.Index(text, value))
		return fmt.Errorf("line %d: expected a JSON object", line)
	}
	return nil
}

func checkYAML(text []byte, mapping bool) error {
	documents, err := yamltext.Parse(text)
	if err != nil {
		return fmt.Errorf("not valid YAML: %w", err)
	}
	found := 0
	for _, document := range documents {
		value, err := yamltext.Value(document)
		if err != nil {
			return fmt.Errorf("not valid YAML: %w", err)
		}
		root := document.Content[0]
		if value == nil || root.Kind == yaml.MappingNode && len(root.Content) == 0 {
			continue
		}
		found++
		if mapping && found > 1 {
			return yamltext.ErrorAt(root, "a second YAML document begins; keep all in one")
		}
		if mapping && root.Kind != yaml.MappingNode {
			return yamltext.ErrorAt(root, `expected "key: value" lines`)
		}
	}
	if found == 0 {
		return errEmpty
	}
	return nil
}

// ToJSON converts a YAML mapping that has passed Check.
func ToJSON(text []byte) ([]byte, error) {
	value, err := decode(text)
	var out bytes.Buffer
	if err == nil {
		encoder := json.NewEncoder(&out)
		encoder.SetEscapeHTML(false)
		encoder.SetIndent("", "  ")
		err = encoder.Encode(value)
	}
	if err != nil {
		return nil, fault.Field("content", "cannot be written as JSON, which this kind needs: %w", err)
	}
	return Check(out.String(), JSON, true)
}

type tree = yamltext.Tree

// decode reads the first document that is not empty. It returns nil if there is none.
func decode(text []byte) (tree, error) {
	documents, err := yamltext.Parse(text)
	for _, document := range documents {
		if value, err := yamltext.Value(document); value != nil || err != nil {
			return value, err
		}
	}
	return nil, err
}
