package opamp

import (
	"compress/gzip"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"mime"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/open-telemetry/opamp-go/protobufs"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/enrollment/issuer/external"
	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp/wire"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

const (
	protobufType = "application/x-protobuf"
	// minCompressBytes leaves out acknowledgements, which gzip would make longer.
	minCompressBytes = 256
)

var errBusy = fault.Retry(fault.LimitExceeded, "this gateway is taking all the requests that it can; come back later")

// peer is the other end of a poll or a WebSocket.
type peer struct {
	external.Peer
	polls bool
	// owner is charged for the peer's connection and requests.
	owner listen.Owner
	// host is the gateway's address as the agent dialled it.
	host string
	// verified holds the credential that a poll's request has just proved. It is nil on a WebSocket, which is
	// authenticated again for each message.
	verified *external.Credential
}

func (s *Server) authenticate(ctx context.Context, p peer) (external.Credential, error) {
	if p.verified != nil {
		return *p.verified, nil
	}
	who, err := s.enrollment.Authenticate(ctx, p.Peer)
	if errors.Is(err, external.ErrNoToken) {
		err = fault.New(fault.Unauthorized,
			"send the header `Authorization: Bearer TOKEN`, with a token from `yakgate token create --protocol opamp`")
	}
	return who, err
}

func (s *Server) serveAgent(w http.ResponseWriter, r *http.Request) {
	contentType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	polls := r.Method == http.MethodPost && contentType == protobufType
	if !polls && !strings.EqualFold(r.Header.Get("Upgrade"), "websocket") {
		http.Error(w, "This is an OpAMP endpoint: open a WebSocket, or POST "+protobufType+".", http.StatusBadRequest)
		return
	}
	p, err := s.admitRequest(r, polls)
	switch {
	case err != nil:
		s.refuse(w, r, err)
	case polls:
		s.servePoll(w, r, p)
	default:
		s.serveSocket(w, r, p)
	}
}

func limiterOf(r *http.Request) *rate.Limiter {
	limiter, _ := r.Context().Value(limiterKey{}).(*rate.Limiter)
	return limiter
}

// admitRequest authenticates a request and applies the rate limits. It runs before the upgrade to a WebSocket, because
// clients obey Retry-After only there.
func (s *Server) admitRequest(r *http.Request, polls bool) (peer, error) {
	p := peer{polls: polls, host: r.Host}
	p.Remote = r.RemoteAddr
	p.Authorization = r.Header.Get("Authorization")
	if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		p.Certificate = r.TLS.PeerCertificates[0]
	}
	if !limiterOf(r).Allow() {
		return p, errBusy
	}
	if err := s.config.Cluster.StoreErr(); err != nil {
		return p, err
	}
	who, err := s.authenticate(r.Context(), p)
	if err != nil {
		return p, err
	}
	limiter := s.authenticated
	if who.Anonymous() {
		limiter = s.anonymous
	}
	p.owner = ownerOf(who, r.RemoteAddr)
	if !limiter.Allow(p.owner) {
		return p, errBusy
	}
	if err := listen.FromContext(r.Context()).Authenticate(p.owner); err != nil {
		return p, err
	}
	if !polls {
		return p, s.enrollment.CheckNotRevoked(r.Context(), who)
	}
	p.verified = &who
	return p, nil
}

// ownerOf tells agents apart by their certificates. Agents that share a token, or have no credential, are told apart
// by their addresses.
func ownerOf(who external.Credential, remote string) listen.Owner {
	tenantID, name := who.Holder()
	if !who.HasCertificate() {
		name += " " + listen.Source(remote).Group
	}
	return listen.Owner{Group: tenantID, Member: name}
}

func (s *Server) refuse(w http.ResponseWriter, r *http.Request, err error) {
	s.logRefusal(r.RemoteAddr, err)
	status := http.StatusInternalServerError
	switch e := fault.From(err); {
	case e.Code == fault.Unauthorized:
		status = http.StatusUnauthorized
		w.Header().Set("WWW-Authenticate", "Bearer")
	case e.Code == fault.NotFound:
		status = http.StatusNotFound
	case e.Retryable || e.Code == fault.Cancelled:
		status = http.StatusServiceUnavailable
		if e.Code == fault.LimitExceeded {
			status = http.StatusTooManyRequests
		}
		w.Header().Set("Retry-After", strconv.Itoa(int(s.retryAfter()/time.Second)))
	}
	http.Error(w, err.Error(), status)
}

// retryAfter spreads the retries of refused agents over one heartbeat interval. A longer wait would mark them degraded.
func (s *Server) retryAfter() time.Duration { return time.Second + rand.N(s.config.Heartbeat) }

// failure is an error in the protocol's own form.
func (s *Server) failure(uid []byte, err error) *protobufs.ServerToAgent {
	e := fault.From(err)
	response := &protobufs.ServerErrorResponse{ErrorMessage: e.Proto().GetMessage()}
	switch {
	case e.Retryable:
		response.Type = protobufs.ServerErrorResponseType_ServerErrorResponseType_Unavailable
		retry := &protobufs.RetryInfo{RetryAfterNanoseconds: uint64(s.retryAfter())}
		response.Details = &protobufs.ServerErrorResponse_RetryInfo{RetryInfo: retry}
	case e.Code == fault.InvalidArgs || e.Code == fault.Unauthorized:
		response.Type = protobufs.ServerErrorResponseType_ServerErrorResponseType_BadRequest
	}
	return &protobufs.ServerToAgent{InstanceUid: uid, ErrorResponse: response}
}

func (s *Server) servePoll(w http.ResponseWriter, r *http.Request, p peer) {
	body, err := io.ReadAll(listen.FromContext(r.Context()).Meter(http.MaxBytesReader(w, r.Body, wirelimit.FrameBytes)))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		err = wire.ErrTooLarge
	} else if _, refused := errors.AsType[*fault.Error](err); err != nil && !refused {
		err = fault.New(fault.InvalidArgs, "the request's body did not arrive: %w", err)
	}
	var answer reply
	if err == nil {
		answer, err = s.poll(r.Context(), p, r.Header.Get("Content-Encoding"), body)
	}
	// Clients read the protocol's own error only from a reply with status 200.
	if fault.Is(err, fault.InvalidArgs) {
		s.logRefusal(r.RemoteAddr, err)
		answer = reply{ServerToAgent: s.failure(answer.GetInstanceUid(), err)}
		err = nil
	}
	if err == nil {
		body, err = proto.Marshal(answer.ServerToAgent)
	}
	if err != nil {
		s.refuse(w, r, err)
		return
	}
	if writeBody(w, r, body) == nil && answer.sent != nil {
		answer.sent(context.WithoutCancel(r.Context()))
	}
}

// poll answers one request. If it fails after decoding the message, the reply still has the agent's UID.
func (s *Server) poll(ctx context.Context, p peer, encoding string, body []byte) (answer reply, err error) {
	waiting, cancel := context.WithTimeout(ctx, wirelimit.HandshakeQueue)
	defer cancel()
	release, ok := s.inFlight.Acquire(waiting, p.owner, nil)
	if !ok {
		return answer, errBusy
	}
	defer release()
	switch strings.ToLower(strings.TrimSpace(encoding)) {
	case "", "identity":
	case "gzip":
		body, err = wire.Gunzip(body)
	default:
		err = fault.New(fault.InvalidArgs, "the encoding %.40q is not supported; use gzip or none", encoding)
	}
	if err != nil {
		return answer, err
	}
	m, err := wire.Decode(body)
	if err != nil {
		return answer, err
	}
	session := s.newSession(p, m, nil)
	answer, err = session.receive(ctx, m)
	if err != nil {
		answer.ServerToAgent = &protobufs.ServerToAgent{InstanceUid: m.GetInstanceUid()}
	}
	if m.GetAgentDisconnect() != nil && session.claim != nil {
		session.claim.Close()
	}
	return answer, err
}

func writeBody(w http.ResponseWriter, r *http.Request, body []byte) (err error) {
	w.Header().Set("Content-Type", protobufType)
	if len(body) >= minCompressBytes && acceptsGzip(r) {
		w.Header().Set("Content-Encoding", "gzip")
		zipped := gzip.NewWriter(w)
		_, err = zipped.Write(body)
		err = errors.Join(err, zipped.Close())
	} else {
		_, err = w.Write(body)
	}
	return errors.Join(err, http.NewResponseController(w).Flush())
}

func acceptsGzip(r *http.Request) bool {
	for offer := range strings.SplitSeq(r.Header.Get("Accept-Encoding"), ",") {
		if name, parameters, _ := mime.ParseMediaType(offer); name == "gzip" {
			weight, err := strconv.ParseFloat(parameters["q"], 64)
			return err != nil || weight > 0
		}
	}
	return false
}
