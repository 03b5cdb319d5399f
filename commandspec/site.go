package commandspec

import (
	"encoding/json"
	"errors"
	"net"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// The types of the commands for sites and certificates.
const (
	SiteCreate = "SITE_CREATE"
	SiteDelete = "SITE_DELETE"
	SSLIssue   = "SSL_ISSUE"
	SSLApply   = "SSL_APPLY"
)

// SiteCreateArgs are the args of SITE_CREATE.
type SiteCreateArgs struct {
	Domain  string   `json:"domain"`
	Aliases []string `json:"aliases"`
	Root    string   `json:"root"`
	PHPFPM  PHPPool  `json:"php_fpm"`
	ProxyTo string   `json:"proxy_to"`
	DryRun  bool     `json:"dry_run"`
	SiteSettings
}

// PHPPool picks one of the host's PHP-FPM pools. It is empty for a site without PHP.
type PHPPool string

// DefaultPHPPool is what true stands for.
const DefaultPHPPool PHPPool = "default"

func (p *PHPPool) UnmarshalJSON(data []byte) error {
	switch string(data) {
	case "true":
		*p = DefaultPHPPool
		return nil
	case "false":
		*p = ""
		return nil
	}
	return json.Unmarshal(data, (*string)(p))
}

// ParseSiteCreate validates and normalises the args. No name, root, pool or upstream in the result can end a quoted
// string or name a variable in a web server's configuration. The SiteSettings hold no control character, but their
// other characters must be escaped.
func ParseSiteCreate(args []byte) (SiteCreateArgs, error) {
	a, err := unmarshalArgs[SiteCreateArgs](args)
	if errors.Is(err, errSiteBytes) {
		return a, fault.Field("max_body", "%w", errSiteBytes)
	}
	if err != nil {
		return a, err
	}
	a.Domain, err = domainField("domain", a.Domain)
	if err != nil {
		return a, err
	}
	a.Aliases, err = domainsField("aliases", a.Aliases)
	if err != nil {
		return a, err
	}
	a.Aliases = slices.DeleteFunc(a.Aliases, func(alias string) bool { return alias == a.Domain })
	if a.ProxyTo != "" {
		if a.Root != "" || a.PHPFPM != "" {
			return a, fault.Field("proxy_to", "a proxy site serves no files; leave out root and php_fpm")
		}
		a.ProxyTo, err = cleanProxyTarget(a.ProxyTo)
		if err != nil {
			return a, fault.Field("proxy_to", "%w", err)
		}
	}
	if a.Root != "" {
		a.Root, err = cleanSiteRoot(a.Root)
		if err != nil {
			return a, fault.Field("root", "%w", err)
		}
	}
	if strings.ContainsFunc(string(a.PHPFPM), func(r rune) bool { return !pathRune(r) && r != ':' }) {
		return a, fault.Field("php_fpm", "%q is not the name, PHP version or address of a pool", a.PHPFPM)
	}
	err = a.clean(append([]string{a.Domain}, a.Aliases...))
	return a, err
}

func pathRune(r rune) bool {
	return unicode.IsLetter(r) || unicode.IsDigit(r) || unicode.IsMark(r) || strings.ContainsRune("/._-+@ ", r)
}

func cleanSiteRoot(root string) (string, error) {
	if len(root) > sitePathBytes {
		return "", errors.New("a path has at most " + strconv.Itoa(sitePathBytes) + " bytes")
	}
	if strings.ContainsFunc(root, func(r rune) bool { return !pathRune(r) }) {
		return "", errors.New("a path may hold only letters, digits, spaces and / . _ - + @")
	}
	for part := range strings.SplitSeq(root, "/") {
		if strings.Contains(part, "..") || strings.HasPrefix(part, "-") || part != strings.TrimSpace(part) {
			return "", errors.New(`no part of a path may hold "..", begin with "-", or begin or end with a space`)
		}
	}
	return path.Clean(root), nil
}

// cleanProxyTarget returns scheme://host:port.
func cleanProxyTarget(target string) (string, error) {
	target = strings.Trim(target, " ")
	if !strings.Contains(target, "://") {
		target = "http://" + target
	}
	u, err := url.Parse(target)
	if err != nil || u.User != nil || (u.Path != "" && u.Path != "/") || strings.ContainsAny(target, "?#%") {
		return "", errors.New("give a scheme, a host and a port and nothing more, such as http://127.0.0.1:3000")
	}
	port, known := map[string]string{"http": "80", "https": "443"}[u.Scheme]
	if !known {
		return "", errors.New("the scheme must be http or https")
	}
	if u.Port() != "" {
		n, err := strconv.ParseUint(u.Port(), 10, 16)
		if err != nil || n == 0 {
			return "", errors.New("the port must be from 1 to 65535")
		}
		port = strconv.FormatUint(n, 10)
	}
	host, err := cleanProxyHost(u.Hostname())
	if err != nil {
		return "", err
	}
	if _, err := netip.ParseAddr(host); err == nil && u.Scheme == "https" {
		return "", errors.New("an https upstream needs a name, by which its certificate is verified")
	}
	return u.Scheme + "://" + net.JoinHostPort(host, port), nil
}

func cleanProxyHost(host string) (string, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		addr = addr.Unmap()
		if !addr.IsLoopback() && !addr.IsGlobalUnicast() {
			return "", errors.New("a link-local, multicast or unspecified address cannot be a site's upstream")
		}
		return addr.String(), nil
	}
	host, err := Domain(host)
	if err == nil && IsWildcard(host) {
		return "", errors.New("an upstream is one host, not a wildcard")
	}
	return host, err
}

// SiteDeleteArgs are the args of SITE_DELETE.
type SiteDeleteArgs struct {
	Domain string `json:"domain"`
	Purge  bool   `json:"purge"`
	DryRun bool   `json:"dry_run"`
}

// ParseSiteDelete validates and normalises the args.
func ParseSiteDelete(args []byte) (SiteDeleteArgs, error) {
	a, err := unmarshalArgs[SiteDeleteArgs](args)
	if err == nil {
		a.Domain, err = domainField("domain", a.Domain)
	}
	return a, err
}
