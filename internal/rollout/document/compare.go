package document

import (
	"fmt"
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
func Align(desired, effective string, f Format) (want, have string) {
	wanted, err := decode([]byte(desired))
	had, alsoErr := decode([]byte(effective))
	if f == Text || err != nil || alsoErr != nil {
		return desired, effective
	}
	return encode(wanted), encode(project(wanted, had))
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
