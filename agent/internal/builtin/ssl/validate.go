package ssl

import (
	"net/url"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Validate finds the settings that would fail every job that uses them. It reads the files in CARoots.
func (c Config) Validate() error {
	if c.DirectoryURL != "" {
		if u, err := url.Parse(c.DirectoryURL); err != nil || u.Scheme != "https" || u.Host == "" {
			return fault.Field("ssl.directory_url", "must be an https URL, such as %s", letsEncrypt)
		}
	}
	if len(c.CARoots) == 0 {
		return nil // This spares every agent's start the reading of the system's roots.
	}
	if _, err := (&Certificates{cfg: c}).roots(); err != nil {
		return fault.Field("ssl", "%s", fault.From(err).Message)
	}
	return nil
}
