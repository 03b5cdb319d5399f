package argsform

import (
	"bytes"
	"encoding/json"
	"maps"
	"net/url"
	"slices"
	"strings"
)

// Fill is the reverse of Args: it writes an earlier job's args, as encoding/json made them, into a form.
// It leaves secret fields empty, because their values are not known. secrets has the labels of the secret fields that
// the job set. inexact has the labels of the fields that cannot hold their value exactly, such as a list with an
// empty item.
func Fill(fields []Field, args []byte, form url.Values) (secrets, inexact []string) {
	for _, f := range fields {
		value := json.RawMessage(args)
		for _, name := range f.path {
			var object map[string]json.RawMessage
			_ = json.Unmarshal(value, &object) // Any other value has no such property.
			value = object[name]
		}
		switch {
		case value == nil:
		case f.Secret:
			secrets = append(secrets, f.Label)
		default:
			f.write(value, form)
			// An input of one line loses any line break.
			if again, _ := f.read(form); !bytes.Equal(again, value) || f.Kind == Word && strings.ContainsAny(form.Get(f.Name), "\r\n") {
				inexact = append(inexact, f.Label)
			}
		}
	}
	return secrets, inexact
}

func (f Field) write(value json.RawMessage, form url.Values) {
	var text string
	var list []string
	var pairs map[string]string
	switch {
	case f.Kind == Pairs && json.Unmarshal(value, &pairs) == nil:
		var rows []Row
		for _, name := range slices.Sorted(maps.Keys(pairs)) {
			rows = append(rows, Row{name, pairs[name]})
		}
		f.setRows(form, rows)
	case f.Kind == Lines && json.Unmarshal(value, &list) == nil:
		form.Set(f.Name, strings.Join(list, "\n"))
	case f.Kind != JSON && json.Unmarshal(value, &text) == nil:
		form.Set(f.Name, text)
	default:
		form.Set(f.Name, string(value))
	}
}
