package gateway

import (
	"crypto/tls"
	"net/http"
	"slices"

	"github.com/yakgate/yakgate/gateway/internal/adapters/replicante"
)

// askForKeyCertificates returns a configuration that also asks HTTP clients for a certificate, which is the only
// credential that Replicante Core can send. The handshake succeeds with any certificate or none. The endpoint verifies
// it on each request, so that an open connection does not outlast the certificate, its API key or its CA.
func (s *Server) askForKeyCertificates(base *tls.Config) *tls.Config {
	config := base.Clone()
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if len(hello.SupportedProtos) > 0 && !slices.Contains(hello.SupportedProtos, "http/1.1") {
			return base, nil // The client speaks gRPC.
		}
		asking := base.Clone()
		asking.ClientAuth = tls.RequestClientCert
		// A browser that opens the console offers only certificates from the CAs that are named.
		asking.ClientCAs = s.keys.ClientCAs()
		return asking, nil
	}
	return config
}

// mountReplicante has no flag to turn it off, because it opens no port and permits only what the API permits.
func (s *Server) mountReplicante(mux *http.ServeMux) {
	mux.Handle(replicante.Prefix, replicante.New(replicante.Config{
		Access: s.access, Fleet: s.fleet, Jobs: s.jobs, Authorize: s.api.Allow, Logger: s.config.Logger,
	}))
}
