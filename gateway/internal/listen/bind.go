// Package listen opens the gateway's ports, accepts their connections, and shares among peers
// what the connections use: open files, memory, slots and rates.
//
// Every connection is charged to an Owner: first to its source address, and to a key or an agent
// once it has authenticated. One owner may use all of a resource while nobody else wants it, because
// a balancer or a NAT makes a whole fleet one source. When the resource runs out, the owner that has
// the most gives way.
package listen

import (
	"context"
	"errors"
	"net"
	"syscall"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Bind listens on a TCP address. Its errors name the flag that sets the address.
func Bind(ctx context.Context, flag, address string) (net.Listener, error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fault.New(fault.Conflict, "%s %s: the port is in use (%w); stop what is using it, or choose another",
			flag, address, syscall.EADDRINUSE)
	}
	if err != nil {
		return nil, fault.New(fault.InvalidArgs, "%s %s: %w; give HOST:PORT with an address of this machine, or :PORT for all",
			flag, address, err)
	}
	return listener, nil
}

// Local returns the address at which this machine reaches one of its own listeners.
func Local(addr net.Addr) string {
	host, port, _ := net.SplitHostPort(addr.String())
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}
