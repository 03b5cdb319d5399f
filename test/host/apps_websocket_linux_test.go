package host

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/coder/websocket"
)

func testWebSocket(t *testing.T, a appServer) {
	const domain = "chat.test"
	upstream := &httptest.Server{Listener: a.Listen("127.0.0.1:3000"), Config: &http.Server{Handler: http.HandlerFunc(serveChat)}}
	upstream.Start()
	t.Cleanup(upstream.Close)
	site := appArgs{"proxy_to": "http://127.0.0.1:3000"}
	a.createSite(domain, site)
	a.browse(domain).open("/", "Join the chat")

	sockets := []*websocket.Conn{joinChat(a, "ws", "http"), joinChat(a, "wss", "https")}
	echoOnAll := func(message []byte) {
		t.Helper()
		for _, socket := range sockets {
			if err := socket.Write(t.Context(), websocket.MessageBinary, message); err != nil {
				t.Fatal(err)
			}
			expectMessage(t, socket, message)
		}
	}
	echoOnAll(incompressible(2 << 20))

	a.createSite("neighbour.test", nil)
	echoOnAll([]byte("after another site was created"))
	a.job("SITE_DELETE", appArgs{"domain": "neighbour.test"})
	echoOnAll([]byte("after another site was deleted"))
	a.changeSite(domain, site, appArgs{"https_redirect": true})
	sockets = append(sockets, joinChat(a, "wss", "https"))
	echoOnAll([]byte("after this site was changed"))

	if *slowRequests {
		time.Sleep(70 * time.Second) // the silence is what is tested
		echoOnAll([]byte("after more than a minute of silence"))
	}
	for _, socket := range sockets {
		if err := socket.Close(websocket.StatusNormalClosure, ""); err != nil {
			t.Errorf("the closing handshake: %v", err)
		}
	}
}

// serveChat greets a WebSocket with the address that the visitor used, and then echoes its messages.
func serveChat(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/" {
		fmt.Fprint(w, "Join the chat")
		return
	}
	// Accept refuses a request whose Origin does not match its Host, as most servers do.
	socket, err := websocket.Accept(w, r, &websocket.AcceptOptions{Subprotocols: []string{"chat"}})
	if err != nil {
		return
	}
	defer func() { _ = socket.CloseNow() }()
	socket.SetReadLimit(-1)
	message := []byte(r.Header.Get("X-Forwarded-Proto") + "://" + r.Host + r.RequestURI)
	for err == nil && socket.Write(r.Context(), websocket.MessageBinary, message) == nil {
		_, message, err = socket.Read(r.Context())
	}
}

// joinChat opens a WebSocket, as a page does that came over pageScheme.
func joinChat(a appServer, scheme, pageScheme string) *websocket.Conn {
	a.t.Helper()
	const address = "://chat.test/rooms/7?user=a%20b"
	socket, _, err := websocket.Dial(a.t.Context(), scheme+address, &websocket.DialOptions{ //nolint:bodyclose // Dial closes it
		HTTPClient: a.visitor(a.roots), HTTPHeader: http.Header{"Origin": {pageScheme + "://chat.test"}}, Subprotocols: []string{"chat"},
	})
	if err != nil {
		a.t.Fatal(err)
	}
	a.t.Cleanup(func() { _ = socket.CloseNow() })
	socket.SetReadLimit(-1)
	if socket.Subprotocol() != "chat" {
		a.t.Errorf("the subprotocol is %q", socket.Subprotocol())
	}
	expectMessage(a.t, socket, []byte(pageScheme+address))
	return socket
}

func expectMessage(t *testing.T, socket *websocket.Conn, want []byte) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), jobLimit)
	defer cancel()
	if _, got, err := socket.Read(ctx); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("waiting for %.60q: got %.60q, %v", want, got, err)
	}
}
