package config

import (
	"errors"
	"strings"

	"github.com/spf13/pflag"
)

var errRepeated = errors.New("is given twice with different values, and takes only one; give it once")

// GuardRepeats makes sure that no value of a repeated flag is dropped in silence. It leaves alone the flags
// that collect their values. For any other flag, a second, different value calls override. If that returns
// true, the later value applies. If it returns false, the command line is refused.
func GuardRepeats(flags *pflag.FlagSet, override func(*pflag.Flag) bool) {
	flags.VisitAll(func(flag *pflag.Flag) {
		switch flag.Value.(type) {
		case *list, *selector, *single, pflag.SliceValue:
		default:
			flag.Value = &single{Value: flag.Value, override: func() bool { return override(flag) }}
		}
	})
}

// single is a flag that holds one value.
type single struct {
	pflag.Value
	given    bool
	override func() bool
}

func (s *single) Set(text string) error {
	before := s.String()
	if err := s.Value.Set(text); err != nil {
		return err
	}
	if s.given && s.String() != before && !s.override() {
		return errRepeated
	}
	s.given = true
	return nil
}

// Selector is a flag for a label selector. If it is repeated, an agent must match each. An empty value is
// refused, because an unset shell variable must not widen a change to more servers.
func Selector(p *string) pflag.Value { return &selector{terms: p} }

// Filter is like Selector, but ignores an empty value. It is for commands that only list.
func Filter(p *string) pflag.Value { return &selector{terms: p, mayBeEmpty: true} }

type selector struct {
	terms      *string
	mayBeEmpty bool
}

func (*selector) Type() string { return "string" }

func (s *selector) String() string { return *s.terms }

func (s *selector) Set(text string) error {
	switch empty := strings.TrimSpace(text) == ""; {
	case empty && !s.mayBeEmpty:
		return errEmpty
	case empty:
	case *s.terms == "":
		*s.terms = text
	default:
		*s.terms += "," + text
	}
	return nil
}
