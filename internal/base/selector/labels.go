package selector

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// FactPrefix begins the keys under which selectors see the facts that an agent reports about its host. An
// operator's label cannot have this prefix, so an agent cannot pass a fact off as such a label.
const FactPrefix = "host/"

const wordRule = `letters, digits, "-", "_" and ".", with a letter or digit at each end`

// CheckLabels checks labels that an operator wants to set.
func CheckLabels(labels map[string]string) error {
	if len(labels) > MaxLabels {
		return fault.Field("labels", "there are %d, and %d is the most", len(labels), MaxLabels)
	}
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		if err := checkKey(key); err != nil {
			return fault.Field("labels", "%w", err)
		}
		if strings.HasPrefix(strings.ToLower(key), FactPrefix) {
			return fault.Field("labels", "%q: the prefix %s is for the facts that a host reports; choose another key", key, FactPrefix)
		}
		if value := labels[key]; value != "" && !isWord(value, LabelBytes) {
			return fault.Field("labels", "%s=%.80q: a value has up to %d %s", key, value, LabelBytes, wordRule)
		}
	}
	return nil
}

// Labels returns what selectors match against: the labels that an operator set, and each fact as host/NAME.
func Labels(operator, facts map[string]string) map[string]string {
	labels := make(map[string]string, len(operator)+len(facts))
	maps.Copy(labels, operator)
	for name, value := range facts {
		labels[FactPrefix+name] = value
	}
	return labels
}

func checkKey(key string) error {
	prefix, name, prefixed := strings.Cut(key, "/")
	if isWord(key, LabelBytes) || prefixed && isWord(prefix, wirelimit.NameBytes) && isWord(name, LabelBytes) {
		return nil
	}
	return fmt.Errorf("%.80q is not a label's key, which is NAME or PREFIX/NAME; a name has up to %d %s", key, LabelBytes, wordRule)
}

func isWord(s string, longest int) bool {
	for i := range len(s) {
		c := s[i]
		plain := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		joiner := (c == '-' || c == '_' || c == '.') && 0 < i && i < len(s)-1
		if !plain && !joiner {
			return false
		}
	}
	return s != "" && len(s) <= longest
}
