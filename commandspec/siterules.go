package commandspec

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
	"unicode"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// SiteRedirect sends the requests for a path to another URL. No character in it is a pattern.
type SiteRedirect struct {
	// From is a path as it appears in a URL, so %20 and a space are the same.
	From string `json:"from"`
	// To is a path or an absolute URL.
	To string `json:"to"`
	// Status is 301 by default.
	Status int `json:"status,omitempty"`
	// Prefix also redirects the paths under From, and appends the rest of the path to To.
	Prefix bool `json:"prefix,omitempty"`
	// Host limits the redirect to one of the site's names.
	Host string `json:"host,omitempty"`
}

func (r *SiteRedirect) clean(field string, names []string) (err error) {
	r.Status = cmp.Or(r.Status, http.StatusMovedPermanently)
	if r.Host != "" {
		r.Host, err = domainField(field+".host", r.Host)
		if err != nil {
			return err
		}
		if !slices.Contains(names, r.Host) {
			return fault.Field(field+".host", "%s is neither the site's domain nor one of its aliases", r.Host)
		}
	}
	r.From, err = cleanURLPath(r.From)
	if err != nil {
		return fault.Field(field+".from", "%w", err)
	}
	if strings.Contains(r.From, "*") {
		return fault.Field(field+".from", "a path is not a pattern; to redirect all that lies under a path, leave out the * and set prefix, or write %%2A for a star in a name")
	}
	r.To, err = cleanRedirectTarget(r.To)
	switch {
	case err != nil:
		return fault.Field(field+".to", "%w", err)
	case r.Prefix && strings.ContainsAny(r.To, "?#"):
		return fault.Field(field+".to", "with prefix, the rest of the path is appended, so leave out the query and the fragment")
	}
	return nil
}

// URLPathText decodes the %XX in a path of a site's args. A % that starts no such escape stands for itself.
func URLPathText(urlPath string) string {
	text, _ := url.PathUnescape(escapeURL(urlPath)) // escapeURL leaves no invalid escape.
	return text
}

// escapeURL percent-encodes the bytes that cannot be in a URL, and keeps the escapes that are already there.
func escapeURL(text string) string {
	const hexDigits = "0123456789abcdefABCDEF"
	var out strings.Builder
	for i := range len(text) {
		c := text[i]
		strayPercent := c == '%' && (i+3 > len(text) || strings.Trim(text[i+1:i+3], hexDigits) != "")
		if c <= ' ' || c > '~' || strayPercent || strings.IndexByte("\"<>\\^`{|}", c) >= 0 {
			fmt.Fprintf(&out, "%%%02X", c)
		} else {
			out.WriteByte(c)
		}
	}
	return out.String()
}

// cleanURLPath accepts a path that a request can have.
func cleanURLPath(urlPath string) (string, error) {
	urlPath = strings.Trim(urlPath, " ")
	text := URLPathText(urlPath)
	switch {
	case !strings.HasPrefix(urlPath, "/"):
		return "", errors.New("a path begins with /, and has no scheme or host")
	case strings.ContainsAny(urlPath, "?#"):
		return "", errors.New("only the path is compared, so leave out the query and the fragment; write %3F or %23 for such a character in a name")
	case strings.ContainsFunc(text, unicode.IsControl) || strings.Contains(strings.ToLower(urlPath), "%2f"):
		return "", errors.New("a path may hold no control character and no %2F")
	case len(text) > siteRulePathBytes:
		return "", fmt.Errorf("a path has at most %d bytes", siteRulePathBytes)
	case strings.Contains(text, "//") || path.Clean(text) != cmp.Or(strings.TrimSuffix(text, "/"), "/"):
		return "", errors.New(`no part of a path may be empty, "." or ".."`)
	}
	return urlPath, nil
}

// cleanRedirectTarget returns a path or an absolute URL, with only the characters that a URL may have.
func cleanRedirectTarget(target string) (string, error) {
	if strings.ContainsFunc(target, unicode.IsControl) {
		return "", errors.New("a URL is one line, with no control character")
	}
	target = strings.Trim(target, " ")
	origin, rest := "", target
	if !strings.HasPrefix(target, "/") || strings.HasPrefix(target, "//") {
		scheme, authority, _ := strings.Cut(target, "://")
		end := strings.IndexAny(authority+"/", "/?#")
		var err error
		origin, err = cleanOrigin(scheme + "://" + authority[:end])
		if err != nil {
			return "", err
		}
		rest = "/" + strings.TrimPrefix(authority[end:], "/")
	}
	// Apache drops these characters from the end of a redirect's target.
	target = origin + strings.TrimRight(escapeURL(rest), "?&")
	if len(target) > siteRedirectBytes {
		return "", fmt.Errorf("a URL has at most %d bytes once it is percent-encoded", siteRedirectBytes)
	}
	return target, nil
}

func cleanOrigin(origin string) (string, error) {
	u, err := url.Parse(origin)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.User != nil || u.Hostname() == "" || strings.ContainsAny(origin, "%*") {
		return "", errors.New("give a path such as /new, or a URL such as https://example.com/new")
	}
	host := u.Hostname()
	if addr, err := netip.ParseAddr(host); err != nil {
		host, err = Domain(host)
		if err != nil {
			return "", err
		}
	} else if addr.Is6() {
		host = "[" + addr.String() + "]"
	}
	if u.Port() != "" {
		host += ":" + u.Port()
	}
	return u.Scheme + "://" + host, nil
}

// cleanDenied returns a path, which begins with a slash, or else an IP address or a network.
func cleanDenied(entry string) (string, error) {
	entry = strings.Trim(entry, " ")
	if strings.HasPrefix(entry, "*") {
		entry = "/" + entry
	}
	if strings.HasPrefix(entry, "/") {
		if strings.Count(entry, "*") > 1 {
			return "", errors.New("a path may have one *, which matches any text, slashes included")
		}
		return cleanURLPath(entry)
	}
	if addr, err := netip.ParseAddr(entry); err == nil && addr.Zone() == "" {
		return addr.Unmap().String(), nil
	}
	network, err := netip.ParsePrefix(entry)
	switch {
	case err != nil || network.Addr().Is4In6():
		return "", errors.New("give a path such as /private or /uploads/*.php, an IP address, or a network such as 192.0.2.0/24")
	case network.Bits() == 0:
		return "", errors.New("to refuse every visitor, deny the path /")
	}
	return network.Masked().String(), nil
}
