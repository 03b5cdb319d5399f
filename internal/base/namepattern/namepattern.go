// Package namepattern matches agents' names against patterns such as "web-*". The only special character
// is "*", which matches any text. Letter case makes no difference, as everywhere that a name is given.
package namepattern

import "strings"

// IsPattern reports whether text can match more than one name.
func IsPattern(text string) bool { return strings.Contains(text, "*") }

// Match reports whether a pattern matches the whole of a name.
func Match(pattern, name string) bool {
	name = strings.ToLower(name)
	prefix, rest, wild := strings.Cut(strings.ToLower(pattern), "*")
	if !wild {
		return name == prefix
	}
	name, ok := strings.CutPrefix(name, prefix)
	for ok {
		var part string
		part, rest, wild = strings.Cut(rest, "*")
		if !wild {
			return strings.HasSuffix(name, part)
		}
		// The earliest match leaves the most text for the later parts, so no other needs to be tried.
		_, name, ok = strings.Cut(name, part)
	}
	return false
}
