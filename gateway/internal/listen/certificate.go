package listen

import (
	"crypto/tls"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// LoadCertificate reads the operator's own certificate for the API.
func LoadCertificate(certFile, keyFile string) (*tls.Certificate, error) {
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, fault.New(fault.InvalidArgs,
			"cannot load the API's certificate and key: %w; both must be PEM, and belong together", err)
	}
	return &pair, nil
}
