package gateway

import (
	"net/http"

	"github.com/yakgate/yakgate/gateway/internal/adapters/replicante"
)

// mountReplicante has no flag to turn it off, because it opens no port and permits only what the API permits.
func (s *Server) mountReplicante(mux *http.ServeMux) {
	mux.Handle(replicante.Prefix, replicante.New(replicante.Config{
		Access: s.access, Fleet: s.fleet, Jobs: s.jobs, Authorize: s.api.Allow, Logger: s.config.Logger,
	}))
}
