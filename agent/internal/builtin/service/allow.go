package service

import (
	"path"
	"slices"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// wildcards are the characters by which a pattern can match more than one name.
const wildcards = "*?[]^"

// Allowlist holds the patterns of --allow-service, each with a unit's type at its end. The zero value allows nothing.
type Allowlist []string

// ParseAllowlist reads patterns such as worker@* and backup.timer. A pattern that names no type is for services.
func ParseAllowlist(patterns []string) (Allowlist, error) {
	var list Allowlist
	for _, given := range patterns {
		pattern := strings.TrimSpace(given)
		if pattern == "" {
			continue
		}
		// A pattern is valid if it names a unit once each wildcard is replaced with a letter.
		example := strings.Map(func(r rune) rune {
			if strings.ContainsRune(wildcards, r) {
				return 'x'
			}
			return r
		}, pattern)
		name, err := commandspec.UnitName(example)
		if err != nil {
			return nil, fault.Field("allow-service", "%.80q is not a pattern for systemd units, such as cron, worker@* "+
				"or backup.timer; it may end in .service, .socket, .timer, .path or .target", given)
		}
		pattern += strings.TrimPrefix(name, example)
		if _, err := match(pattern, ""); err != nil {
			return nil, fault.Field("allow-service", "%.80q has a [ that does not begin a set such as [0-9]", given)
		}
		if example != strings.TrimSpace(given) && path.Ext(pattern) == ".target" {
			return nil, fault.Field("allow-service", "%.80q could match a target that changes the whole host; "+
				"name each target in full", given)
		}
		list = append(list, pattern)
	}
	return list, nil
}

// match takes a backslash literally, because systemd writes a dash in an instance's name as \x2d.
func match(pattern, name string) (bool, error) {
	return path.Match(strings.ReplaceAll(pattern, `\`, `\\`), name)
}

// matches reports whether a pattern matches a unit's full name.
func (list Allowlist) matches(name string) bool {
	return slices.ContainsFunc(list, func(pattern string) bool {
		matched, _ := match(pattern, name) // ParseAllowlist has checked the pattern.
		return matched
	})
}

// Allow makes the SERVICE_ commands accept the units that the patterns match. Call it before the set is used.
func (set *Set) Allow(patterns []string) (err error) {
	set.allowed, err = ParseAllowlist(patterns)
	return err
}
