package installline

import (
	"cmp"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// hostName has no character that means anything to a shell or in a URL.
var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._-]{0,252}$`)

// Addresses is what a gateway knows of how servers reach it.
type Addresses struct {
	// Public is the setting agent-address. Listening is the address to which the agents' port is bound.
	Public, Listening string
	// Hosts are the gateway's other names.
	Hosts []string
}

// CheckAddress refuses what cannot be the HOST:PORT in a command.
func CheckAddress(field, address string) error {
	host, port, err := net.SplitHostPort(address)
	number, badPort := strconv.ParseUint(port, 10, 16)
	if err != nil || badPort != nil || number == 0 || !isHost(host) || net.JoinHostPort(host, port) != address {
		return fault.Field(field, "%.100q is not a HOST:PORT that a server can dial, such as gateway.example.com:7443", address)
	}
	return nil
}

func isHost(host string) bool {
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.Zone() == "" && !ip.IsUnspecified()
	}
	return hostName.MatchString(host)
}

func isLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}

// choose returns the address that was asked for or is configured. Otherwise it guesses, and prefers any host to loopback.
func (a Addresses) choose(asked, apiHost string) (string, error) {
	if address := cmp.Or(strings.TrimSpace(asked), a.Public); address != "" {
		return address, CheckAddress("gateway", address)
	}
	bound, port, _ := net.SplitHostPort(a.Listening)
	if isHost(bound) {
		return a.Listening, nil
	}
	guesses := append([]string{(&url.URL{Host: apiHost}).Hostname()}, a.Hosts...)
	for _, host := range append(guesses, ownAddresses()...) {
		if isHost(host) && !isLoopback(host) {
			return net.JoinHostPort(host, port), nil
		}
	}
	return net.JoinHostPort("127.0.0.1", port), nil
}

// ownAddresses lists this machine's addresses, with those of IPv4 first.
func ownAddresses() []string {
	var v4, v6 []string
	addresses, _ := net.InterfaceAddrs() // If a sandbox forbids this, the guess is loopback.
	for _, address := range addresses {
		switch network, ok := address.(*net.IPNet); {
		case !ok || !network.IP.IsGlobalUnicast():
		case network.IP.To4() != nil:
			v4 = append(v4, network.IP.String())
		default:
			v6 = append(v6, network.IP.String())
		}
	}
	return append(v4, v6...)
}
