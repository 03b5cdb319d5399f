package webhook

import (
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// parseTarget parses a webhook's URL, and refuses an IP address that checkAddress would never
// allow. The addresses of a host name are checked later, at each dial. No error quotes the URL,
// because it may hold a secret.
func parseTarget(text string, allowed []netip.Prefix) (*url.URL, error) {
	if len(text) > WebhookURLBytes {
		return nil, fault.Field("url", "has %d bytes, and %d is the most", len(text), WebhookURLBytes)
	}
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" ||
		!utf8.ValidString(u.Host) || strings.Contains(u.RawQuery, " ") {
		return nil, fault.Field("url", "must be a URL such as https://panel.example.com/hooks/yakgate")
	}
	if port, err := strconv.ParseUint(u.Port(), 10, 16); u.Port() != "" && (err != nil || port == 0) {
		return nil, fault.Field("url", "must have a port from 1 to 65535")
	}
	if addr, notAddress := netip.ParseAddr(u.Hostname()); notAddress == nil {
		err = checkAddress(addr, u.Scheme, allowed)
	} else if u.Scheme == "http" && len(allowed) == 0 {
		err = errPlainHTTP
	}
	if err != nil {
		return nil, fault.Field("url", "%w", err)
	}
	return u, nil
}

var errPlainHTTP = fault.New(fault.Forbidden,
	"plain HTTP goes only to networks that the gateway's operator has allowed for webhooks; use https://")

// checkAddress keeps a tenant from using a webhook to reach the gateway's private networks.
// Its errors do not name the address, because that would reveal what an internal name resolves to.
func checkAddress(addr netip.Addr, scheme string, allowed []netip.Prefix) error {
	addr = addr.WithZone("").Unmap()
	switch {
	case slices.ContainsFunc(allowed, func(p netip.Prefix) bool { return p.Contains(addr) }):
		return nil
	case !isPublic(addr):
		return fault.New(fault.Forbidden,
			"the receiver has a private, loopback, link-local or reserved address; "+
				"the gateway's operator must allow its network, with --webhook-allow")
	case scheme != "https":
		return errPlainHTTP
	}
	return nil
}

func isPublic(addr netip.Addr) bool {
	within := func(prefixes ...string) bool {
		return slices.ContainsFunc(prefixes, func(p string) bool { return netip.MustParsePrefix(p).Contains(addr) })
	}
	switch {
	case within("64:ff9b::/96"): // NAT64, which carries an IPv4 address
		bytes := addr.As16()
		return isPublic(netip.AddrFrom4([4]byte(bytes[12:])))
	case addr.Is6():
		// Global unicast, except for protocol assignments (which include Teredo), 6to4 and examples.
		return within("2000::/3") && !within("2001::/23", "2002::/16", "2001:db8::/32", "3fff::/20")
	}
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !within(
		"0.0.0.0/8", "192.0.0.0/24", "198.18.0.0/15", "240.0.0.0/4", // reserved
		"192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", // examples
		"100.64.0.0/10",    // carriers' NAT, overlay networks and some clouds' metadata
		"168.63.129.16/32", // Azure's host services
	)
}
