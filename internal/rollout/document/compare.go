package document

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rogpeppe/go-internal/diff"
	"go.yaml.in/yaml/v3"

	"github.com/yakgate/yakgate/internal/base/redact"
)

// Diff is a unified diff, and empty for equal texts.
func Diff(fromName, from, toName, to string) string {
	_, unified, _ := strings.Cut(string(diff.Diff(fromName, []byte(from), toName, []byte(to))), "\n")
	return unified
}

// Align returns a desired and an effective text in forms that are equal if the
// agent does as desired. An agent merges a configuration with others and with its
// defaults, and spells it its own way, so only the desired settings are compared.
//
// If none of the agent's files matches, Align returns the forms for the first. If that file is not valid YAML, the
// texts are returned as they are, and unreadable says why.
func Align(desired string, f Format, files ...string) (want, have string, unreadable error) {
	if len(files) == 0 {
		return "", "", nil
	}
	var wanted tree
	if f != Text {
		if value, err := decode([]byte(desired)); err == nil {
			wanted = value
		}
	}
	if wanted == nil {
		if slices.Contains(files, desired) {
			return desired, desired, nil
		}
		return desired, files[0], nil
	}
	normal := encode(wanted)
	for i, file := range files {
		had, err := decode([]byte(file))
		if err != nil || had == nil {
			if i == 0 {
				want, have, unreadable = desired, file, err
			}
			continue
		}
		if matches(wanted, had) {
			return normal, normal, nil
		}
		if i == 0 {
			want, have = normal, encode(project(wanted, had))
		}
	}
	return want, have, unreadable
}

// matches reports whether have has all of want's settings. It visits no more values than have has, so that
// comparing one large configuration with many small files stays cheap.
func matches(want, have tree) bool {
	switch want := want.(type) {
	case nil:
		return true
	case map[string]tree:
		had, ok := have.(map[string]tree)
		if !ok && have != nil || len(had) < len(want) {
			return false
		}
		for key, value := range want {
			if theirs, ok := had[key]; !ok || !matches(value, theirs) {
				return false
			}
		}
		return true
	case []tree:
		had, ok := have.([]tree)
		return (ok || have == nil) && slices.EqualFunc(want, had, matches)
	}
	return equivalent(fmt.Sprint(want), fmt.Sprint(have))
}

func encode(value tree) string {
	var out strings.Builder
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	_ = encoder.Encode(value) // it was decoded from YAML
	return out.String()
}

// project returns the parts of have that want also has. Where two values are equivalent, it returns want's.
func project(want, have tree) tree {
	switch want := want.(type) {
	case nil:
		return nil
	case map[string]tree:
		had, ok := have.(map[string]tree)
		if !ok && have != nil {
			return have
		}
		cut := map[string]tree{}
		for key, value := range want {
			if theirs, ok := had[key]; ok {
				cut[key] = project(value, theirs)
			}
		}
		return cut
	case []tree:
		had, ok := have.([]tree)
		if !ok && have != nil {
			return have
		}
		for i := range min(len(want), len(had)) {
			had[i] = project(want[i], had[i])
		}
		return had
	}
	if equivalent(fmt.Sprint(want), fmt.Sprint(have)) {
		return want
	}
	return have
}

// equivalent reports whether two values are the same, allowing for a value that the agent
// expands, hides or spells in another way.
func equivalent(want, have string) bool {
	if strings.EqualFold(want, have) || have == redact.Hidden || strings.Contains(want, "${") {
		return true
	}
	wanted, err := time.ParseDuration(want)
	return err == nil && (have == wanted.String() || have == fmt.Sprint(wanted.Nanoseconds()))
}
