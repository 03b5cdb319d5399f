// Package loongcollector is the configuration server for LoongCollector agents.
//
// The protocol has no credentials, so an agent is whoever a request from an allowed
// address says that it is. It reaches only one tenant's pipeline and instance
// configurations. A reply that reports an error holds nothing else, because agents
// apply the rest regardless.
package loongcollector

import (
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	wire "github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector/loongcollectorv2"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/framecost"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/rollout"
	"github.com/yakgate/yakgate/jobs/engine"
)

// DefaultInterval is how often a released agent sends a heartbeat.
const DefaultInterval = 10 * time.Second

// Config is what a Server needs. Every field is required.
type Config struct {
	TenantID string
	// Allow lists the networks that may call.
	Allow   []netip.Prefix
	Dialect Dialect
	// Interval is how often agents are expected, and the longest wait for a change.
	Interval time.Duration

	Fleet    *fleet.Directory
	Presence *fleet.Presence
	Jobs     *engine.Service
	Rollouts *rollout.Service
	Logger   *slog.Logger
}

// Server is an http.Handler. Its http.Server must limit the time for reading a request.
type Server struct {
	config    Config
	inFlight  *listen.Slots // a semaphore for the requests that are being processed
	newAgents *listen.SharedRate
}

// New returns a Server.
func New(c Config) *Server {
	return &Server{
		config: c, inFlight: listen.NewSlots(LoongRequests), newAgents: listen.NewSharedRate(LoongNewAgentsPerSecond),
	}
}

// request is one call of an agent.
type request struct {
	from netip.AddrPort
	body []byte
	cost framecost.Cost
	// wait says that the agent wants a heartbeat's reply only when there is a change.
	wait bool
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	reply, err := s.answer(w, r)
	status := http.StatusOK
	if err != nil {
		e := fault.From(err)
		s.config.Logger.Debug("refused a LoongCollector request", "from", r.RemoteAddr, "error", err)
		status = fault.HTTPStatus(e)
		w.Header().Set("Connection", "close")
		// Every kind of reply has its failure in the same place.
		reply = &wire.InventoryReply{Failure: &wire.Failure{Code: int32(status), Message: e.Proto().GetMessage()}}
	}
	body, _ := proto.Marshal(reply) // its strings are ours, and valid
	w.Header().Set("Content-Type", "application/x-protobuf")
	w.WriteHeader(status)
	// The deadline drops an agent that has stopped reading. After any failure, the agent asks again.
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(wirelimit.RequestTime))
	_, _ = w.Write(body)
}

func (s *Server) answer(w http.ResponseWriter, r *http.Request) (proto.Message, error) {
	from, _ := netip.ParseAddrPort(r.RemoteAddr) // the zero address is in no network
	address := from.Addr().Unmap().WithZone("")
	if !slices.ContainsFunc(s.config.Allow, func(network netip.Prefix) bool { return network.Contains(address) }) {
		return nil, fault.New(fault.Forbidden, "%s may not call this gateway; its operator can add it to --loongcollector-allow", address)
	}
	// An allowed address is all the authentication that the protocol has.
	if err := listen.FromContext(r.Context()).Authenticate(listen.Source(r.RemoteAddr)); err != nil {
		return nil, err
	}
	route, known := routes[r.Method+" "+strings.ToLower(strings.TrimSuffix(r.URL.Path, "/"))]
	if !known {
		return nil, fault.New(fault.NotFound, "there is no route %.20s %.200s; an agent begins with POST /Agent/Heartbeat",
			r.Method, r.URL.EscapedPath())
	}
	body, err := readBody(w, r, route.Cost)
	if err != nil {
		return nil, err
	}
	wait := strings.EqualFold(r.URL.Query().Get("WaitForChange"), "true")
	return route.handle(s, r.Context(), request{netip.AddrPortFrom(address, from.Port()), body, route.Cost, wait})
}

func readBody(w http.ResponseWriter, r *http.Request, cost framecost.Cost) ([]byte, error) {
	// net/http clears the deadline at the body's end. After a failure it must stay, because net/http then reads on.
	// If it cannot be set, the server's own limits hold.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(cost.Time))
	var err error
	from := http.MaxBytesReader(w, r.Body, int64(cost.Bytes))
	switch encoding := strings.ToLower(cmp.Or(r.Header.Get("Content-Encoding"), "identity")); encoding {
	case "identity":
	case "gzip":
		from, err = gzip.NewReader(from)
	default:
		return nil, fault.Field("Content-Encoding", "%.40q is not supported; use gzip, or none", encoding)
	}
	var body []byte
	if err == nil {
		body, err = io.ReadAll(listen.FromContext(r.Context()).Meter(http.MaxBytesReader(w, from, int64(cost.Bytes))))
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, fault.New(fault.LimitExceeded,
			"the request is larger than %d bytes; report fewer configurations, or shorter messages", cost.Bytes)
	}
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "the request's body cannot be read: %w", err)
	}
	return body, nil
}

// limited runs fn once fewer than LoongRequests others are running. The sources that wait take turns.
// It fails if that takes too long.
func (s *Server) limited(ctx context.Context, req request, fn func() error) error {
	waiting, cancel := context.WithTimeout(ctx, wirelimit.HandshakeQueue)
	defer cancel()
	release, ok := s.inFlight.Acquire(waiting, listen.Source(req.from.String()), nil)
	if !ok {
		return fault.Retry(fault.Unavailable, "the gateway is busy; try again with the next heartbeat")
	}
	defer release()
	return fn()
}

func decode(body []byte, into proto.Message) error {
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(body, into); err != nil {
		return fault.New(fault.InvalidArgs, "the body is not a message of LoongCollector's protocol, version 2: %w", err)
	}
	return nil
}

func text(b []byte) string { return strings.ToValidUTF8(string(b), "\uFFFD") }
