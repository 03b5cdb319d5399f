package agentconn

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"

	"github.com/coder/websocket"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

type peerKey struct{}

// newHTTPServer serves the same calls and frames as gRPC, where only HTTP/1.1 gets
// through.
func (g *Server) newHTTPServer() *http.Server {
	mux := http.NewServeMux()
	mux.Handle("POST /v1/enroll", unary(g.enroll))
	mux.Handle("POST /v1/renew", unary(g.renew))
	mux.HandleFunc("GET /v1/connect", g.serveWebSocket)
	mux.HandleFunc("GET /v1/packages/{sha256}", g.servePackage)
	if g.InstallFiles != nil {
		mux.HandleFunc("GET /v1/install/{sha256}", g.serveInstallFile)
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "This is yakgate's port for agents. The API has a port of its own (--api-listen).", http.StatusNotFound)
	})
	return &http.Server{
		Handler: mux, ReadHeaderTimeout: wirelimit.Handshake, ReadTimeout: wirelimit.RequestTime, MaxHeaderBytes: 16 << 10,
		ErrorLog:    slog.NewLogLogger(g.Logger.Handler(), slog.LevelDebug),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context { return context.WithValue(ctx, peerKey{}, c) },
	}
}

func httpPeer(r *http.Request) *peer { return r.Context().Value(peerKey{}).(*peer) }

func unary[R any, P interface {
	*R
	proto.Message
}](call func(context.Context, *peer, P) (*agentv1.Certificate, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		req := P(new(R))
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, wirelimit.FrameBytes))
		if err == nil {
			err = proto.Unmarshal(body, req)
		}
		if err != nil {
			refuse(w, fault.New(fault.InvalidArgs, "the body must be a %s in protobuf, of at most %d bytes", proto.MessageName(req).Name(), wirelimit.FrameBytes))
			return
		}
		certificate, err := call(r.Context(), httpPeer(r), req)
		if err != nil {
			refuse(w, err)
			return
		}
		reply(w, http.StatusOK, certificate)
	}
}

func refuse(w http.ResponseWriter, err error) {
	reply(w, fault.HTTPStatus(err), fault.From(err).Proto())
}

func reply(w http.ResponseWriter, status int, m proto.Message) {
	body, err := proto.Marshal(m)
	if err != nil {
		status = http.StatusInternalServerError
	}
	w.Header().Set("Content-Type", "application/x-protobuf")
	w.WriteHeader(status)
	_, _ = w.Write(body) // the agent asks again if it is lost
}

func (g *Server) serveWebSocket(w http.ResponseWriter, r *http.Request) {
	p := httpPeer(r)
	if p.certificate() == nil {
		refuse(w, errNoCertificate)
		return
	}
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return // Accept has answered
	}
	defer p.Close()
	conn.SetReadLimit(wirelimit.FrameBytes)
	_ = g.connect(r.Context(), p, "websocket", webSocket{conn}) // The agent has been sent the error in a Goodbye.
}

// webSocket needs no contexts: closing the peer ends its calls.
type webSocket struct{ conn *websocket.Conn }

func (w webSocket) Send(f *agentv1.Frame) error {
	data, err := proto.Marshal(f)
	if err != nil {
		return err
	}
	return w.conn.Write(context.Background(), websocket.MessageBinary, data)
}

func (w webSocket) Recv() (*agentv1.Frame, error) {
	_, data, err := w.conn.Read(context.Background())
	if err != nil {
		return nil, err
	}
	f := new(agentv1.Frame)
	if proto.Unmarshal(data, f) != nil {
		return nil, errNoFrame
	}
	return f, nil
}

var errNoFrame = fault.New(fault.InvalidArgs, "each message must be one Frame in protobuf")
