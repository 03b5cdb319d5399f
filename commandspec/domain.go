package commandspec

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/net/idna"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// Domain returns a host name in the form that DNS, HTTP and certificates use: lower case punycode, with no final dot.
// The result may begin with "*.". The rest holds only letters, digits, dots and inner hyphens, so it needs no
// escaping in a file name, directive or argument.
func Domain(name string) (string, error) {
	// Room for a name whose every character takes four bytes.
	if len(name) > 4*wirelimit.NameBytes {
		return "", fmt.Errorf("a domain has at most %d characters", wirelimit.NameBytes)
	}
	host, wildcard := strings.CutPrefix(strings.Trim(name, " \u00a0\ufeff"), "*.")
	if strings.Contains(host, "://") {
		return "", fmt.Errorf("%q is a URL; give the domain alone, such as example.com", name)
	}
	host, err := idna.Lookup.ToASCII(host)
	host = strings.TrimSuffix(host, ".")
	labels := strings.Split(host, ".")
	if err != nil || strings.ContainsRune(strings.ToValidUTF8(name, "\ufffd"), '\ufffd') || slices.ContainsFunc(labels, badLabel) {
		return "", fmt.Errorf("%q is not a domain: use labels of 1 to 63 letters, digits and inner hyphens, as in example.com or *.example.com", name)
	}
	if strings.Trim(labels[len(labels)-1], "0123456789") == "" {
		return "", fmt.Errorf("%q ends in a number; give a domain, not an address", name)
	}
	if wildcard {
		if len(labels) < 2 {
			return "", errors.New("a wildcard needs a domain under it, as in *.example.com")
		}
		host = "*." + host
	}
	if len(host) > wirelimit.NameBytes {
		return "", fmt.Errorf("a domain has at most %d characters", wirelimit.NameBytes)
	}
	return host, nil
}

func badLabel(label string) bool {
	return label == "" || len(label) > 63 || label[0] == '-' || label[len(label)-1] == '-' ||
		strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-") != ""
}

// IsWildcard reports whether a result of Domain stands for the names below a domain.
func IsWildcard(domain string) bool { return strings.HasPrefix(domain, "*.") }

func domainField(field, name string) (string, error) {
	domain, err := Domain(name)
	if err != nil {
		return "", fault.Field(field, "%w", err)
	}
	return domain, nil
}

// domainsField returns the names sorted, each once.
func domainsField(field string, names []string) ([]string, error) {
	if len(names) > wirelimit.SiteNames {
		return nil, fault.Field(field, "%d names are too many; the limit is %d", len(names), wirelimit.SiteNames)
	}
	var domains []string
	for _, name := range names {
		domain, err := domainField(field, name)
		if err != nil {
			return nil, err
		}
		domains = append(domains, domain)
	}
	slices.Sort(domains)
	return slices.Compact(domains), nil
}
