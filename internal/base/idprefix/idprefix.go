// Package idprefix lets a user name an object by the start of its ID, as the console's tables show it.
package idprefix

import (
	"slices"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// shape is the form of a whole ID, in which x is a hexadecimal digit.
const shape = "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"

// Parse returns text in lower case, and reports whether it is a proper prefix of a UUID with at least
// MinLength characters. A whole ID is not a prefix.
func Parse(text string) (prefix string, ok bool) {
	if len(text) < MinLength || len(text) >= len(shape) {
		return "", false
	}
	prefix = strings.ToLower(text)
	for i := range len(prefix) {
		c := prefix[i]
		isDigit := '0' <= c && c <= '9' || 'a' <= c && c <= 'f'
		if shape[i] == '-' && c != '-' || shape[i] == 'x' && !isDigit {
			return "", false
		}
	}
	return prefix, true
}

// Unique returns the only one of matches, or "" if there is none. If there are several, the error lists
// some of them. matches must hold only IDs that the caller may see. noun is a word such as "job".
func Unique(noun, prefix string, matches []string) (string, error) {
	switch len(matches) {
	case 0:
		return "", nil
	case 1:
		return matches[0], nil
	}
	return "", fault.New(fault.InvalidArgs, "more than one %s has an ID that begins with %s: %s; give more of the ID",
		noun, prefix, List(matches))
}

// List joins the first MatchesShown of some IDs for an error's message.
func List(ids []string) string {
	shown := slices.Sorted(slices.Values(ids))
	if len(shown) > MatchesShown {
		shown = append(shown[:MatchesShown], "and more")
	}
	return strings.Join(shown, ", ")
}
