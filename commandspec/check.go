package commandspec

import (
	"cmp"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strconv"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/santhosh-tekuri/jsonschema/v6/kind"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Check returns an ERR_INVALID_ARGS that names the field at fault, or nil. The
// same args always give the same error, and it quotes no secret.
func (s Spec) Check(args []byte) error {
	c, err := s.compiled()
	if err != nil {
		return err
	}
	clean, value, err := decode(args)
	if err != nil {
		return err
	}
	if err := c.root.Validate(value); err != nil {
		if failure, ok := errors.AsType[*jsonschema.ValidationError](err); ok {
			return c.explain(firstCause(failure), value)
		}
		return fault.Field("args", "they do not match the schema of %s", s.Type)
	}
	if builtin, ok := builtins()[s.Type]; ok && builtin.Schema == s.Schema {
		return checkBuiltin(s.Type, clean)
	}
	return nil
}

// firstCause picks the one failure to report. An unknown key comes first: it is
// often the misspelling of a key that is missing.
func firstCause(e *jsonschema.ValidationError) *jsonschema.ValidationError {
	if _, aboutKey := e.ErrorKind.(*kind.PropertyNames); aboutKey || len(e.Causes) == 0 {
		return e
	}
	causes := make([]*jsonschema.ValidationError, len(e.Causes))
	for i, cause := range e.Causes {
		causes[i] = firstCause(cause)
	}
	rank := func(e *jsonschema.ValidationError) string {
		switch k := e.ErrorKind.(type) {
		case *kind.AdditionalProperties:
			return "0"
		case *kind.PropertyNames:
			return "1" + k.Property
		}
		return "2"
	}
	return slices.MinFunc(causes, func(a, b *jsonschema.ValidationError) int {
		return cmp.Or(
			cmp.Compare(rank(a), rank(b)),
			slices.Compare(a.InstanceLocation, b.InstanceLocation),
			cmp.Compare(a.SchemaURL, b.SchemaURL),
		)
	})
}

// explain builds the error for a failure. It does not use the library's messages, because they quote values.
func (c *schema) explain(e *jsonschema.ValidationError, value any) error {
	at := schemasFor(c.root)
	field := ""
	for _, step := range e.InstanceLocation {
		if at.secret() {
			break
		}
		switch v := value.(type) {
		case []any:
			if i, err := strconv.Atoi(step); err == nil && i < len(v) {
				at = at.item(i)
				value = v[i]
				field = fmt.Sprintf("%s[%d]", field, i)
			}
		case map[string]any:
			at = at.property(step)
			value = v[step]
			field = child(field, step)
		}
	}
	switch k := e.ErrorKind.(type) {
	case *kind.Required:
		return fault.Field(child(field, k.Missing[0]), "is required")
	case *kind.DependentRequired:
		return fault.Field(child(field, k.Missing[0]), "is required with %s", k.Prop)
	}
	self := cmp.Or(field, "args")
	if at.secret() {
		return fault.Field(self, "%s", rule(e.ErrorKind))
	}
	switch k := e.ErrorKind.(type) {
	case *kind.AdditionalProperties:
		key := slices.Min(k.Properties)
		known := at.names()
		hint := fault.Suggest(key, known)
		if hint == "" {
			hint = fmt.Sprintf("; the fields are: %.500s", cmp.Or(strings.Join(known, ", "), "none"))
		}
		return fault.Field(child(field, key), "there is no such field%s", hint)
	case *kind.PropertyNames:
		return fault.Field(self, "the key %q is not allowed", truncate(k.Property))
	case *kind.Type:
		if list, ok := value.([]any); ok && len(list) == 0 && slices.Contains(k.Want, "object") {
			return fault.Field(self, "%s; PHP encodes an empty map as [], so cast it with (object), or leave it out", rule(k))
		}
	case *kind.Enum:
		if typed, ok := k.Got.(string); ok {
			return fault.Field(self, "%s%s", rule(k), fault.Suggest(typed, words(k.Want)))
		}
	}
	return fault.Field(self, "%s", rule(e.ErrorKind))
}

// rule describes what the schema requires. It never quotes the value.
func rule(failure jsonschema.ErrorKind) string {
	number := func(r *big.Rat) string {
		places, _ := r.FloatPrec()
		return r.FloatString(places)
	}
	switch k := failure.(type) {
	case *kind.Type:
		return fmt.Sprintf("must be of type %s, not %s", strings.Join(k.Want, " or "), k.Got)
	case *kind.Enum:
		return fmt.Sprintf("must be one of: %.500s", strings.Join(words(k.Want), ", "))
	case *kind.Const:
		return fmt.Sprintf("must be %.500s", fmt.Sprint(k.Want))
	case *kind.Pattern:
		return fmt.Sprintf("must match %.500s", k.Want)
	case *kind.Format:
		return "must be a valid " + k.Want
	case *kind.MinLength:
		if k.Want == 1 {
			return "must not be empty"
		}
		return fmt.Sprintf("must have at least %d characters", k.Want)
	case *kind.MaxLength:
		return fmt.Sprintf("must have at most %d characters", k.Want)
	case *kind.MinItems:
		return fmt.Sprintf("must list at least %d", k.Want)
	case *kind.MaxItems:
		return fmt.Sprintf("must list at most %d", k.Want)
	case *kind.MaxProperties:
		return fmt.Sprintf("must have at most %d keys", k.Want)
	case *kind.Minimum:
		return "must be at least " + number(k.Want)
	case *kind.Maximum:
		return "must be at most " + number(k.Want)
	case *kind.UniqueItems:
		return fmt.Sprintf("items %d and %d are the same", k.Duplicates[0], k.Duplicates[1])
	case *kind.FalseSchema, *kind.Not:
		return "is not allowed in this form"
	}
	return fmt.Sprintf("breaks the schema's %q rule", truncate(strings.Join(failure.KeywordPath(), "/")))
}

func words(values []any) []string {
	out := make([]string, len(values))
	for i, v := range values {
		out[i] = fmt.Sprint(v)
	}
	return out
}

// child returns the path of a field inside parent. It quotes a key that is empty or has special characters.
func child(parent, key string) string {
	key = truncate(key)
	if quoted := strconv.Quote(key); key == "" || quoted[1:len(quoted)-1] != key {
		key = quoted
	}
	if parent == "" {
		return key
	}
	return parent + "." + key
}
