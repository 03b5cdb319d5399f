// Package selector picks agents by their labels, in the syntax of Kubernetes:
// "env=prod,tier in (web,api),!canary". A selector holds when all its terms do.
//
// A Selector is immutable, and parsing its String gives the same selector.
package selector

import (
	"slices"
	"strings"
)

// Selector is a list of terms. The zero Selector matches everything.
type Selector struct{ terms []term }

// term matches if the label key is present and, when values is not empty, has one of those values. negated inverts
// the result.
type term struct {
	key     string
	values  []string // sorted, without repeats
	negated bool
}

// Matches reports whether the labels satisfy every term. As in Kubernetes, != and
// notin hold for a label that is absent.
func (s Selector) Matches(labels map[string]string) bool {
	for _, t := range s.terms {
		value, holds := labels[t.key]
		if holds && t.values != nil {
			_, holds = slices.BinarySearch(t.values, value)
		}
		if holds == t.negated {
			return false
		}
	}
	return true
}

// Empty reports whether the selector has no terms.
func (s Selector) Empty() bool { return len(s.terms) == 0 }

// Keys lists the labels that the selector looks at, sorted.
func (s Selector) Keys() []string {
	keys := make([]string, len(s.terms))
	for i, t := range s.terms {
		keys[i] = t.key
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

// And returns the selector that matches what both do.
func (s Selector) And(other Selector) Selector {
	terms := slices.Clone(s.terms)
	for _, t := range other.terms {
		if !slices.ContainsFunc(terms, t.equal) {
			terms = append(terms, t)
		}
	}
	return Selector{terms}
}

// Within reports whether s has every term of outer. If so, whatever s matches, outer matches too.
func (s Selector) Within(outer Selector) bool { return len(s.And(outer).terms) == len(s.terms) }

// String formats the selector in its shortest form.
func (s Selector) String() string {
	parts := make([]string, len(s.terms))
	for i, t := range s.terms {
		parts[i] = t.String()
	}
	return strings.Join(parts, ",")
}

func (t term) equal(other term) bool {
	return t.key == other.key && t.negated == other.negated && slices.Equal(t.values, other.values)
}

func (t term) String() string {
	not, in := "", " in ("
	if t.negated {
		not, in = "!", " notin ("
	}
	switch len(t.values) {
	case 0:
		return not + t.key
	case 1:
		return t.key + not + "=" + t.values[0]
	}
	return t.key + in + strings.Join(t.values, ",") + ")"
}
