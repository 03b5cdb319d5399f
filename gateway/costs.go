package gateway

import (
	"net/http"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/adapters/replicante"
	"github.com/yakgate/yakgate/gateway/internal/console"
	"github.com/yakgate/yakgate/internal/base/httplimit"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// routeCost is what one HTTP request may use before and after the API's methods, which have their
// costs in api/server/costs.go. Every route has wirelimit.StreamStall for each part of its reply.
type routeCost struct {
	// bytes is the size of the body, and read is how long the body may take to arrive.
	bytes int64
	read  time.Duration
}

var (
	bodyless       = routeCost{strayBodyBytes, wirelimit.Handshake}
	restCall       = routeCost{wirelimit.RequestBytes, wirelimit.RequestTime}
	signInForm     = routeCost{console.ConsoleSignInBytes, wirelimit.Handshake}
	consoleForm    = routeCost{console.ConsoleFormBytes, wirelimit.RequestTime}
	replicanteCall = routeCost{replicante.ReplicanteRequestBytes, wirelimit.RequestTime}
)

// routeCosts has the routes of the API's port and of the ops port, as patterns of an http.ServeMux.
// A request that matches none is bodyless.
var routeCosts = map[string]routeCost{
	"/v1/":                  restCall,
	"GET /console/":         bodyless,
	"POST /console/sign-in": signInForm,
	"POST /console/":        consoleForm,
	"/replicante/":          replicanteCall,
	"GET /{$}":              bodyless,
	"GET /healthz":          bodyless,
	"GET /readyz":           bodyless,
	"GET /metrics":          bodyless,
	"/debug/pprof/":         bodyless,
}

// routeFinder returns a function that finds a request's pattern in routeCosts, or "".
func routeFinder() func(*http.Request) string {
	patterns := http.NewServeMux()
	for pattern := range routeCosts {
		patterns.Handle(pattern, http.NotFoundHandler())
	}
	return func(r *http.Request) string {
		_, pattern := patterns.Handler(r)
		if _, listed := routeCosts[pattern]; !listed { // It may be the target of a redirect.
			return ""
		}
		return pattern
	}
}

// limitRoutes serves each request under the cost of its route.
func (s *Server) limitRoutes(handler http.Handler) http.Handler {
	find := routeFinder()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		pattern, cost := find(r), bodyless
		if pattern != "" {
			cost = routeCosts[pattern]
		}
		httplimit.Serve(w, r, httplimit.Limits{
			Bytes: cost.bytes, Read: cost.read, Stall: wirelimit.StreamStall,
			Exceeded: func(limit string) { s.api.Exceeded(r.Context(), limit, pattern, r.RemoteAddr) },
		}, handler)
	})
}
