package link

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"github.com/coder/websocket"
	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const protobufType = "application/x-protobuf"

// endpoint has the scheme of plain HTTP because c is TLS already.
func endpoint(c *Conn, path string) string {
	return (&url.URL{Scheme: "http", Host: c.address, Path: path}).String()
}

func post(c *Conn, path string, req, reply proto.Message) error {
	body, err := proto.Marshal(req)
	if err != nil {
		return fault.New(fault.InvalidArgs, "encoding the request: %w", err)
	}
	request, err := http.NewRequest(http.MethodPost, endpoint(c, path), bytes.NewReader(body))
	if err != nil {
		return blocked(c.address, err)
	}
	request.Header.Set("Content-Type", protobufType)
	request.Close = true
	_ = request.Write(c) // a refusal may come before the whole body is sent
	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(c, wirelimit.FrameBytes)), request)
	if err != nil {
		return blocked(c.address, err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return httpError(c, response)
	}
	body, err = io.ReadAll(response.Body)
	if err == nil {
		err = proto.Unmarshal(body, reply)
	}
	if err != nil {
		return blocked(c.address, err)
	}
	return nil
}

// httpError returns the gateway's refusal if the response holds one, and otherwise a blockedError.
func httpError(c *Conn, response *http.Response) error {
	if response.Body != nil && strings.HasPrefix(response.Header.Get("Content-Type"), protobufType) {
		e := new(agentv1.Error)
		if body, err := io.ReadAll(response.Body); err == nil && proto.Unmarshal(body, e) == nil && e.GetCode() != 0 {
			return fault.FromProto(e)
		}
	}
	if response.StatusCode < http.StatusInternalServerError && response.Header.Get("Content-Type") == "application/json" {
		return wrongPort(c.address, response.Status)
	}
	return blocked(c.address, fmt.Errorf("HTTP status %d", response.StatusCode))
}

type socketFrames struct {
	socket *websocket.Conn
	conn   *Conn
}

func openWebSocket(c *Conn) (frameStream, error) {
	client := &http.Client{
		Transport:     &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return c, nil }},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	//nolint:bodyclose // Dial closes the body, or keeps it as the socket
	socket, response, err := websocket.Dial(context.Background(), endpoint(c, "/v1/connect"),
		&websocket.DialOptions{HTTPClient: client, CompressionMode: websocket.CompressionDisabled})
	if err != nil && response != nil {
		return nil, httpError(c, response)
	}
	if err != nil {
		return nil, blocked(c.address, err)
	}
	socket.SetReadLimit(wirelimit.FrameBytes)
	return &socketFrames{socket, c}, nil
}

func (s *socketFrames) Send(f *agentv1.Frame) error {
	data, err := proto.Marshal(f)
	if err != nil {
		return err
	}
	return s.socket.Write(context.Background(), websocket.MessageBinary, data)
}

func (s *socketFrames) Recv() (*agentv1.Frame, error) {
	kind, data, err := s.socket.Read(context.Background())
	if err == nil && kind != websocket.MessageBinary {
		err = errors.New("it sent text in place of a frame")
	}
	f := new(agentv1.Frame)
	if err == nil {
		err = proto.Unmarshal(data, f)
	}
	if err != nil {
		return nil, blocked(s.conn.address, err)
	}
	return f, nil
}

func (s *socketFrames) CloseSend() error { return s.socket.Close(websocket.StatusNormalClosure, "") }

func (s *socketFrames) release() { _ = s.socket.CloseNow() }
