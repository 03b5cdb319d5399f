package dnscheck

import (
	"context"
	"fmt"
	"net/netip"

	"golang.org/x/net/dns/dnsmessage"
)

// Lookup asks resolvers, given as ip:port, for the addresses of a host name in lower case. Unlike package net, it uses
// neither the hosts file nor a search list.
func Lookup(ctx context.Context, resolvers []string, host string) ([]netip.Addr, error) {
	c := newChecker(Config{Resolvers: resolvers})
	v4, err := c.resolve(ctx, host+".", dnsmessage.TypeA)
	if err != nil {
		return nil, fmt.Errorf("lookup %s in DNS: %w", host, err)
	}
	v6, _ := c.resolve(ctx, host+".", dnsmessage.TypeAAAA) // The IPv4 addresses are of use without these.
	if len(v4.addresses)+len(v6.addresses) == 0 {
		return nil, fmt.Errorf("lookup %s in DNS: no such host", host)
	}
	return append(v4.addresses, v6.addresses...), nil
}
