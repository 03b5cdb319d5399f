package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/yakgate/yakgate/internal/base/fault"
)

const day = 24 * time.Hour

var errEmpty = errors.New("is empty; give it a value, or leave it out")

// Duration is a flag for a length of time, which may be given in days: 90s, 7d. The value of *p is the default.
func Duration(p *time.Duration) pflag.Value { return (*duration)(p) }

type duration time.Duration

func (*duration) Type() string { return "duration" }

func (d *duration) String() string { return FormatDuration(time.Duration(*d)) }

func (d *duration) Set(text string) error {
	parsed, err := parseDuration(text)
	if err == nil {
		*d = duration(parsed)
	}
	return err
}

// FormatDuration formats a duration as a person would type it.
func FormatDuration(d time.Duration) string {
	switch {
	case d == 0:
		return "0"
	case d > day && d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	case d%time.Minute == 0:
		return strings.TrimSuffix(d.String(), "0s")
	}
	return d.String()
}

func parseDuration(text string) (time.Duration, error) {
	bad := fmt.Errorf("%.40q is not a length of time; give a number and a unit, such as 30s, 5m, 12h or 7d", text)
	rest := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	var whole time.Duration
	if count, after, found := strings.Cut(rest, "d"); found {
		days, err := strconv.ParseUint(count, 10, 16)
		if err != nil {
			return 0, bad
		}
		whole = time.Duration(days) * day
		rest = after
		if rest == "" {
			return whole, nil
		}
	}
	d, err := time.ParseDuration(rest)
	if err != nil || d < 0 || whole+d < 0 {
		return 0, bad
	}
	return whole + d, nil
}

// Positive is like Duration, but refuses 0. Use it where 0 would silently select the default.
func Positive(p *time.Duration) pflag.Value { return positive{(*duration)(p)} }

type positive struct{ *duration }

func (p positive) Set(text string) error {
	if d, err := parseDuration(text); err == nil && d == 0 {
		return errors.New("must be longer than 0")
	}
	return p.duration.Set(text)
}

// List is a flag that may be repeated. Each value may hold several items separated by commas. The first value
// replaces the default in *p.
func List(p *[]string) pflag.Value { return &list{items: p} }

type list struct {
	items *[]string
	given bool
}

func (*list) Type() string { return "list" }

func (l *list) String() string { return strings.Join(*l.items, ",") }

func (l *list) Set(text string) error {
	if strings.Trim(text, ", \t") == "" {
		return errEmpty
	}
	if !l.given {
		*l.items = nil
		l.given = true
	}
	for item := range strings.SplitSeq(text, ",") {
		if trimmed := strings.TrimSpace(item); trimmed != "" {
			*l.items = append(*l.items, trimmed)
		}
	}
	return nil
}

// NotEmpty is a flag for text that may be left out, but not given empty: an unset
// shell variable must not quietly switch a safeguard off.
func NotEmpty(p *string) pflag.Value { return (*notEmpty)(p) }

type notEmpty string

func (*notEmpty) Type() string { return "string" }

func (n *notEmpty) String() string { return string(*n) }

func (n *notEmpty) Set(text string) error {
	if strings.TrimSpace(text) == "" {
		return errEmpty
	}
	*n = notEmpty(text)
	return nil
}

// Choice is a flag that takes one of some lower-case words, in any case.
func Choice(p *string, words ...string) pflag.Value { return &choice{p, words} }

type choice struct {
	chosen *string
	words  []string
}

func (c *choice) Type() string { return strings.Join(c.words, "|") }

func (c *choice) String() string { return *c.chosen }

func (c *choice) Set(text string) error {
	word, err := Choose(text, c.words)
	if err == nil {
		*c.chosen = word
	}
	return err
}

// Choose returns the one of the lower-case words that text matches, ignoring case. Its error lists the words.
func Choose(text string, words []string) (string, error) {
	if word := strings.ToLower(strings.TrimSpace(text)); slices.Contains(words, word) {
		return word, nil
	}
	return "", fmt.Errorf("%.40q is not one of %s%s", text, strings.Join(words, ", "), fault.Suggest(text, words))
}

// FlagError rewords a failure to parse a command line.
func FlagError(flags *pflag.FlagSet, err error) error {
	if e, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		return fault.New(fault.InvalidArgs, "--%s: %w", e.GetFlag().Name, valueError(e.GetFlag(), e.GetValue(), e.Unwrap()))
	}
	e, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return fault.New(fault.InvalidArgs, "%w", err)
	}
	dashes, name := "--", e.GetSpecifiedName()
	if group := e.GetSpecifiedShortnames(); group != "" {
		// What follows "=" may be a secret.
		dashes = "-"
		name, _, _ = strings.Cut(group, "=")
	}
	hint := ""
	if near := nearest(name, settings(flags)); near != "" && len(name) > 1 {
		hint = fmt.Sprintf(" (did you mean --%s?)", near)
	}
	return fault.New(fault.InvalidArgs, "unknown flag %s%.64s%s", dashes, name, hint)
}

func valueError(flag *pflag.Flag, value string, err error) error {
	if _, ok := errors.AsType[*strconv.NumError](err); !ok {
		return err
	}
	if flag.Value.Type() == "bool" {
		return fmt.Errorf("%.40q is neither true nor false", value)
	}
	return fmt.Errorf("%.40q is not a whole number in the allowed range", value)
}
