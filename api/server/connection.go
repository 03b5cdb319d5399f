package server

import (
	"context"
	"net"
	"sync/atomic"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/peer"
)

// Connection is a connection whose listener limits what it may hold. If a net.Conn that the server is
// given implements Connection, the server tells it what its calls do.
type Connection interface {
	// BeginCall says that a key was accepted for a call. An error refuses the call. Otherwise EndCall follows.
	BeginCall(tenantID, keyID string) error
	EndCall()
	// AfterStream says that the handler of an HTTP/2 stream has returned. It calls release once the stream has closed.
	AfterStream(id uint32, release func())
	// ExpireStream says that the key of a stream is no longer valid, so the stream must close soon. It does not block.
	ExpireStream(id uint32)
	// BeginPublicRead says that a method that needs no key waits for a request, until end is called.
	BeginPublicRead(compressed bool) (end func())
	// QueuePublicReply says that such a method is about to send a reply of this size.
	QueuePublicReply(bytes int)
}

// unlimited stands for a connection that is no Connection, such as the one in memory that REST uses.
type unlimited struct{}

func (unlimited) BeginCall(string, string) error       { return nil }
func (unlimited) EndCall()                             {}
func (unlimited) AfterStream(_ uint32, release func()) { release() }
func (unlimited) ExpireStream(uint32)                  {}
func (unlimited) BeginPublicRead(bool) func()          { return func() {} }
func (unlimited) QueuePublicReply(int)                 {}

// connectionInfo is what a call knows of its connection.
type connectionInfo struct {
	credentials.AuthInfo
	Connection
	publicCalls atomic.Int32
}

// connectionCredentials does no handshake, because the server's caller terminates TLS. It only gives
// each connection a connectionInfo.
type connectionCredentials struct {
	credentials.TransportCredentials
}

func newConnectionCredentials() connectionCredentials {
	return connectionCredentials{insecure.NewCredentials()}
}

func (c connectionCredentials) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	limited, ok := conn.(Connection)
	if !ok {
		limited = unlimited{}
	}
	conn, info, err := c.TransportCredentials.ServerHandshake(conn)
	return conn, &connectionInfo{AuthInfo: info, Connection: limited}, err
}

func (c connectionCredentials) Clone() credentials.TransportCredentials { return c }

func connectionOf(ctx context.Context) *connectionInfo {
	if p, ok := peer.FromContext(ctx); ok {
		if info, ok := p.AuthInfo.(*connectionInfo); ok {
			return info
		}
	}
	return &connectionInfo{Connection: unlimited{}}
}
