package commandspec

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Redacted stands for a secret value wherever args are shown.
const Redacted = "[secret]"

// Redact returns canonical args in which each "writeOnly" value is replaced by Redacted. It also returns the texts
// that it removed, which are sorted, distinct and never empty. A value with no text in it, such as "" or {}, is kept.
// If there are no secrets, public is the canonical args.
func (s Spec) Redact(args []byte) (public []byte, secrets []string, err error) {
	c, err := s.compiled()
	if err != nil {
		return nil, nil, err
	}
	if !c.hasSecrets {
		public, err = Canonical(args)
		return public, nil, err
	}
	clean, value, err := decode(args)
	if err != nil {
		return nil, nil, err
	}
	redactInside(schemasFor(c.root), value, &secrets)
	if len(secrets) == 0 {
		return clean, nil, nil
	}
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return nil, nil, fault.Field("args", "%w", err)
	}
	public, err = Canonical(bytes.TrimSpace(encoded.Bytes()))
	if err != nil {
		return nil, nil, err
	}
	slices.Sort(secrets)
	return public, slices.Compact(secrets), nil
}

func redactInside(at schemaSet, value any, secrets *[]string) {
	switch v := value.(type) {
	case map[string]any:
		for key, inner := range v {
			v[key] = redact(at.property(key), inner, secrets)
		}
	case []any:
		for i, inner := range v {
			v[i] = redact(at.item(i), inner, secrets)
		}
	}
}

func redact(at schemaSet, value any, secrets *[]string) any {
	if len(at) == 0 {
		return value
	}
	if !at.secret() {
		redactInside(at, value, secrets)
		return value
	}
	before := len(*secrets)
	*secrets = appendTexts(*secrets, value)
	if len(*secrets) == before {
		return value
	}
	return Redacted
}

func appendTexts(texts []string, value any) []string {
	switch v := value.(type) {
	case nil:
	case map[string]any:
		for _, inner := range v {
			texts = appendTexts(texts, inner)
		}
	case []any:
		for _, inner := range v {
			texts = appendTexts(texts, inner)
		}
	default:
		if text := fmt.Sprint(v); text != "" {
			texts = append(texts, text)
		}
	}
	return texts
}
