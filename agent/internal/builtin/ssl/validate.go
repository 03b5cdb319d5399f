package ssl

import (
	"net/mail"
	"net/url"

	"github.com/yakgate/yakgate/agent/internal/builtin/site"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// Validate finds the settings that would fail every job that uses them. It reads the files in CARoots.
func (c Config) Validate() error {
	if c.DirectoryURL != "" {
		if u, err := url.Parse(c.DirectoryURL); err != nil || u.Scheme != "https" || u.Host == "" {
			return fault.Field("ssl.directory_url", "must be an https URL, such as %s", letsEncrypt)
		}
	}
	if address, err := mail.ParseAddress(c.Email); c.Email != "" && (err != nil || address.Address != c.Email) {
		return fault.Field("ssl.email", "%q is not one plain address, such as ops@example.com", c.Email)
	}
	for _, resolver := range c.DNSResolvers {
		if !site.IsResolver(resolver) {
			return fault.Field("ssl.dns_resolvers", "%q is not an IP address, with or without a port", resolver)
		}
	}
	if c.DNSTimeout < 0 {
		return fault.Field("ssl.dns_timeout", "it must not be negative")
	}
	if len(c.CARoots) == 0 {
		return nil // This spares every agent's start the reading of the system's roots.
	}
	if _, err := (&Certificates{cfg: c}).roots(); err != nil {
		return fault.Field("ssl", "%s", fault.From(err).Message)
	}
	return nil
}
