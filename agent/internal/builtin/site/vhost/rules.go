package vhost

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/commandspec"
)

// The regular expressions in this file are PCRE, which both web servers use. They hold no quote, space, double
// backslash or "${", so each server's parser passes them on as they are.
const (
	// ownPaths matches the paths that a site must answer whatever its settings are.
	ownPaths = `/\.well-known/(?:acme-challenge/|yakgate-site\z)`
	// hiddenPaths matches dot files and dot folders.
	hiddenPaths = `/\.(?!well-known/)`
	// sourceFiles matches every extension that a host may run as PHP, and an editor's backup of such a file.
	sourceFiles = `(?i)\.ph(?:p[0-9s]?|ar|t|tml?)(?:~|\.(?:bak|old|orig|save|swp))?\z`

	suspendedText = "This site is suspended."
	authRealm     = "Restricted"
)

// literal returns a pattern that matches exactly the text.
func literal(text string) string {
	var pattern strings.Builder
	for _, c := range []byte(text) {
		switch {
		case c == '.':
			pattern.WriteString(`\.`)
		case isPlain(c):
			pattern.WriteByte(c)
		default:
			fmt.Fprintf(&pattern, `\x%02x`, c)
		}
	}
	return pattern.String()
}

func isPlain(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte("/-_.", c) >= 0
}

// encodedLiteral returns a pattern that matches a path as clients send it, with or without percent-encoding.
func encodedLiteral(text string) string {
	var pattern strings.Builder
	for _, c := range []byte(text) {
		if isPlain(c) {
			pattern.WriteString(literal(string(c)))
			continue
		}
		escape := "%"
		for _, digit := range fmt.Sprintf("%02x", c) {
			if digit >= 'a' {
				escape += "[" + string(digit) + strings.ToUpper(string(digit)) + "]"
			} else {
				escape += string(digit)
			}
		}
		if c >= 0x80 || strings.IndexByte(" ?#", c) >= 0 {
			pattern.WriteString(escape)
		} else {
			fmt.Fprintf(&pattern, `(?:\x%02x|%s)`, c, escape)
		}
	}
	return pattern.String()
}

// hostPattern matches a name or a wildcard. For "" it matches every host.
func hostPattern(name string) string {
	if parent, wildcard := strings.CutPrefix(name, "*"); wildcard || name == "" {
		return "[^/]*" + regexp.QuoteMeta(parent)
	}
	return regexp.QuoteMeta(name)
}

// redirectPattern matches the start of a request's target, before it is decoded. Its one group is the text to append
// to the redirect's target. That text is never decoded, so a visitor cannot put a line end into the response.
func redirectPattern(r commandspec.SiteRedirect) string {
	from := commandspec.URLPathText(r.From)
	if !r.Prefix {
		return encodedLiteral(from) + `()(?![^?\s])`
	}
	pattern := encodedLiteral(strings.TrimSuffix(from, "/")) + `(?![^/?\s])`
	if strings.HasSuffix(r.To, "/") {
		pattern += "/*"
	}
	return pattern + `([^?\s]*)`
}

// keepsQuery reports whether a redirect passes the request's query on.
func keepsQuery(r commandspec.SiteRedirect) bool { return !strings.ContainsAny(r.To, "?#") }

// denied returns the site's denied networks, and a pattern of the decoded path for each denied path.
// The patterns ignore letter case, as the choice of the files that run as PHP does.
func (s Site) denied() (networks, patterns []string) {
	const start = `(?is)^(?:/index\.php)?` // To a PHP application, /index.php/admin is the same route as /admin.
	for _, entry := range s.Deny {
		if !strings.HasPrefix(entry, "/") {
			networks = append(networks, entry)
			continue
		}
		parts := strings.Split(strings.TrimSuffix(entry, "/"), "*")
		for i, part := range parts {
			parts[i] = literal(commandspec.URLPathText(part))
		}
		patterns = append(patterns, start+strings.Join(parts, ".*")+`(?:/|\z)`)
	}
	return networks, patterns
}

func (s Site) headerNames() []string { return slices.Sorted(maps.Keys(s.Headers)) }

// hsts returns the value of Strict-Transport-Security, or "" if the site sends none.
func (s Site) hsts() string {
	if s.TLSFile == "" {
		return ""
	}
	return s.HSTS.Header()
}

func (s Site) redirectsToHTTPS() bool { return s.HTTPSRedirect && s.TLSFile != "" }

// httpsPortSuffix returns what follows the host in an https URL.
func (l Layout) httpsPortSuffix() string {
	if l.HTTPSPort == 443 {
		return ""
	}
	return ":" + strconv.Itoa(l.HTTPSPort)
}

// phpValues returns the PHP_VALUE that makes PHP's limits agree with the site's. Both servers read \n as a line end.
//
// PHP-FPM keeps these values in the worker after the request. So every site sends all of them with each request.
// No value is below PHP's own default, because other users of the pool inherit it. The web server enforces a lower limit.
func (s Site) phpValues() string {
	return fmt.Sprintf(`upload_max_filesize=%d\npost_max_size=%d\nmax_execution_time=%d\nmax_input_time=%d`,
		max(s.MaxBody, 2<<20), max(s.MaxBody, 8<<20), max(s.TimeoutSec, 30), max(s.TimeoutSec, 60))
}

func (s Site) webSocketTimeoutSec() int { return max(s.TimeoutSec, int(WebSocketIdle.Seconds())) }
