package site

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// createSummary says what a SITE_CREATE did. For an update it names the args that differ, because leaving an arg out
// removes it, which a caller may not have meant.
func (c *change) createSummary() string {
	site := fmt.Sprintf("the %s site %s on %s", c.next.kind(), c.next.Domain, c.next.Server)
	if c.old == nil {
		return "created " + site
	}
	if list := differences(*c.old, c.next); len(list) > 0 {
		return "updated " + site + ": " + strings.Join(list, "; ")
	}
	return "updated " + site
}

// differences returns phrases such as "removed aliases, php_fpm".
func differences(old, next record) []string {
	var set, changed, removed []string
	compare := func(arg string, had, has, same bool) {
		switch {
		case has && !had:
			set = append(set, arg)
		case had && !has:
			removed = append(removed, arg)
		case has && !same:
			changed = append(changed, arg)
		}
	}
	text := func(arg, was, is string) { compare(arg, was != "", is != "", was == is) }
	text("aliases", strings.Join(old.Aliases, " "), strings.Join(next.Aliases, " "))
	text("root", old.Root, next.Root)
	text("php_fpm", old.PHP, next.PHP)
	text("proxy_to", old.ProxyTo, next.ProxyTo)
	was, is := old.Settings.WithDefaults(), next.Settings.WithDefaults()
	compare("https_redirect", was.HTTPSRedirect, is.HTTPSRedirect, true)
	text("hsts", was.HSTS.Header(), is.HSTS.Header())
	compare("max_body", true, true, was.MaxBody == is.MaxBody)
	compare("timeout_sec", true, true, was.TimeoutSec == is.TimeoutSec)
	compare("headers", len(was.Headers) > 0, len(is.Headers) > 0, maps.Equal(was.Headers, is.Headers))
	compare("redirects", len(was.Redirects) > 0, len(is.Redirects) > 0, slices.Equal(was.Redirects, is.Redirects))
	text("basic_auth", old.Passwords.File, next.Passwords.File) // The file's name depends on the users and their hashes.
	compare("deny", len(was.Deny) > 0, len(is.Deny) > 0, slices.Equal(was.Deny, is.Deny))
	compare("suspended", was.Suspended, is.Suspended, true)

	var phrases []string
	add := func(verb string, args []string) {
		if len(args) > 0 {
			phrases = append(phrases, verb+" "+strings.Join(args, ", "))
		}
	}
	add("set", set)
	add("changed", changed)
	add("removed", removed)
	if old.IncludeSHA256 != next.IncludeSHA256 {
		phrases = append(phrases, "loaded the changed include file")
	}
	return phrases
}
