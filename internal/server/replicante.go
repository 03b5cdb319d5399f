package server

import (
	"net/http"

	"github.com/yakgate/yakgate/internal/adapters/replicante"
	"github.com/yakgate/yakgate/internal/api"
)

// mountReplicante needs no switch: it opens no port, and permits what the API does.
func (s *Server) mountReplicante(mux *http.ServeMux) {
	mux.Handle(replicante.Prefix, replicante.New(replicante.Config{
		Access: s.access, Fleet: s.fleet, Jobs: s.jobs, Authorize: api.Authorize, Logger: s.config.Logger,
	}))
}
