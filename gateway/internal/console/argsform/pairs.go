package argsform

import (
	"net/url"
	"regexp"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// A field of the kind Pairs is a list of rows. A row has one input for a name and one for a value, so the value may
// have several lines. A row with no name may hold NAME=VALUE lines instead, as they are pasted from a file.

// Row is what was typed into one row.
type Row struct{ Name, Value string }

var (
	// typedName is a name that a row of a secret field may have.
	typedName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_.-]*$`)
	// pastedName is a name that a NAME=VALUE line of a secret field may have. Names are published, and a bare
	// secret can contain an equals sign. So only the usual spelling of a variable is taken for a name.
	pastedName = regexp.MustCompile(`^[A-Z_][A-Z0-9_]*$`)
)

// NameInput is the name of the HTML inputs that hold the names of the field's rows.
func (f Field) NameInput() string { return f.Name + ":name" }

// Rows returns the rows that are not blank, followed by one that is.
func (f Field) Rows(form url.Values) (rows []Row) {
	names, values := form[f.NameInput()], form[f.Name]
	for i := range max(len(names), len(values)) {
		var row Row
		if i < len(names) {
			row.Name = strings.TrimSpace(clean(names[i]))
		}
		if i < len(values) {
			row.Value = clean(values[i])
		}
		if row.Name != "" || strings.TrimSpace(row.Value) != "" {
			rows = append(rows, row)
		}
	}
	return append(rows, Row{})
}

func (f Field) setRows(form url.Values, rows []Row) {
	form.Del(f.NameInput())
	form.Del(f.Name)
	for _, row := range rows {
		form.Add(f.NameInput(), row.Name)
		form.Add(f.Name, row.Value)
	}
}

// pairs reads all of the field's rows.
func (f Field) pairs(form url.Values) (map[string]string, error) {
	all := map[string]string{}
	for i, row := range f.Rows(form) {
		pairs, err := f.readRow(row)
		if err != nil {
			return nil, err
		}
		for name, value := range pairs {
			if _, repeated := all[name]; repeated {
				return nil, fault.Field(f.Label, "row %d repeats an earlier name", i+1)
			}
			all[name] = value
		}
	}
	return all, nil
}

func (f Field) readRow(row Row) (map[string]string, error) {
	switch {
	case row.Name == "":
		return f.readLines(row.Value)
	case f.Secret && !typedName.MatchString(row.Name):
		return nil, fault.Field(f.Label, "a name has only letters, digits and underscores; the secret goes under “Value”")
	case f.Secret && row.Value == "":
		return nil, fault.Field(f.Label, "a row has a name and no value; the secret goes under “Value”")
	}
	return map[string]string{row.Name: row.Value}, nil
}

func (f Field) readLines(typed string) (map[string]string, error) {
	for i, line := range lines(typed) {
		name, value, isPair := strings.Cut(line, "=")
		var flaw string
		switch {
		case !isPair:
			flaw = "is not NAME=VALUE"
		case !f.Secret:
			continue
		case !pastedName.MatchString(strings.TrimSpace(name)):
			flaw = "may be a bare secret, because a pasted line's name must have only capitals, digits and underscores, " +
				"and not begin with a digit"
		case strings.Trim(value, "= \t") == "": // Base64 and base32 end in equals signs.
			flaw = "may be a bare secret, because a pasted line's value must not be empty or only equals signs"
		default:
			continue
		}
		return nil, fault.Field(f.Label, "entry %d %s; type the name under “Name”, and its value under “Value”", i+1, flaw)
	}
	return ParsePairs(f.Label, typed)
}

// DropBareSecrets removes from the form each row of a secret field that cannot be read, because such a row may be a
// secret in the wrong place. The error says what was wrong with the last of them.
func DropBareSecrets(fields []Field, form url.Values) (refusal error) {
	for _, f := range fields {
		if f.Kind != Pairs || !f.Secret {
			continue
		}
		var kept []Row
		for _, row := range f.Rows(form) {
			if _, err := f.readRow(row); err != nil {
				refusal = fault.New(fault.InvalidArgs, "%w. That row has been emptied", err)
			} else {
				kept = append(kept, row)
			}
		}
		f.setRows(form, kept)
	}
	return refusal
}

// ParsePairs reads NAME=VALUE from each line that is not blank.
func ParsePairs(label, typed string) (map[string]string, error) {
	pairs := map[string]string{}
	for i, line := range lines(clean(typed)) {
		name, value, ok := strings.Cut(line, "=")
		name = strings.TrimSpace(name)
		if !ok || name == "" {
			return nil, fault.Field(label, "entry %d is not NAME=VALUE; put one on each line", i+1)
		}
		if _, repeated := pairs[name]; repeated {
			return nil, fault.Field(label, "entry %d repeats an earlier name", i+1)
		}
		pairs[name] = strings.TrimSpace(value)
	}
	return pairs, nil
}
