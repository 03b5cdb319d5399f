package agent

import (
	"crypto/ed25519"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/link"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/signing"
)

// Config describes an agent. Only StateDir and Gateways are required.
type Config struct {
	// StateDir holds the agent's keys and journal. One agent uses it at a time.
	StateDir string
	// Gateways are HOST:PORT addresses of one installation.
	Gateways []string
	// Token is needed to enrol, and ignored afterwards.
	Token string
	// Name is what the agent asks to be called when it enrols. It defaults to the host's name.
	Name string

	// Commands are what the agent knows how to run.
	Commands []command.Command
	// Allow adds to the default allowlist, which is every command but SHELL and
	// AGENT_UPDATE: those two run whatever they are given.
	Allow []string
	// Deny removes from the allowlist, and wins over Allow.
	Deny []string
	// AllowCapabilities, if set, are the only ones that the agent advertises and accepts.
	AllowCapabilities []string
	// OrderKeys, if set, are Ed25519 public keys. One of them must have signed each order, and the gateway's own
	// signature is then not enough.
	OrderKeys [][]byte

	// Host reports on the machine. Its methods must return when their context ends.
	Host      command.Host
	Transport Transport
	// ShutdownGrace is how long running commands have once Run's context ends.
	// It defaults to 30 s.
	ShutdownGrace time.Duration
	// Supervise runs the programs of SHELL, SCRIPT_RUN and datastore actions under supervisors, so that they outlive
	// the agent and its next run reports their results. It needs Linux, and commands.Init first in main.
	Supervise bool
	// RuntimeDir, if set, is a folder on a tmpfs that is kept when the agent restarts. With it, a job whose start was
	// granted just before a crash of the agent starts afterwards. Without it, such a job is unknown.
	RuntimeDir string
	// Journal replaces the one in StateDir, so that many agents in one process can
	// share their syncs. The caller closes it after the agents have stopped.
	Journal *Journal
	// OnConnection, if set, is called with nil when the agent has connected, and with the cause each time that it
	// has lost its connection or failed to get one. Calls come one at a time, and must not block.
	OnConnection func(failure error)
	// Logger is slog.Default() if it is nil.
	Logger *slog.Logger
	// Now is the wall clock. It defaults to time.Now.
	Now func() time.Time
}

// Transport says how an agent talks to gateways.
type Transport int

// The transports.
const (
	// Auto uses gRPC, and WebSocket while HTTP/2 does not get through.
	Auto Transport = iota
	GRPC
	WebSocket
)

func transportNames() []string { return []string{"auto", "grpc", "websocket"} }

func (t Transport) String() string {
	if t < Auto || t > WebSocket {
		return "transport " + strconv.Itoa(int(t))
	}
	return transportNames()[t]
}

// ParseTransport reads auto, grpc or websocket, in any letter case. Empty is auto.
func ParseTransport(name string) (Transport, error) {
	name = strings.ToLower(strings.TrimSpace(name))
	if i := slices.Index(transportNames(), name); i >= 0 || name == "" {
		return Transport(max(i, 0)), nil
	}
	return Auto, fault.Field("transport", "%.40q is not auto, grpc or websocket%s", name, fault.Suggest(name, transportNames()))
}

// withDefaults checks what is needed to reach a gateway, and fills in the defaults.
func (c Config) withDefaults() (Config, error) {
	if c.StateDir == "" {
		return c, fault.Field("state-dir", "is required: name a folder for the agent's keys")
	}
	if c.Transport < Auto || c.Transport > WebSocket {
		return c, fault.Field("transport", "is not auto, grpc or websocket")
	}
	var gateways []string
	for _, given := range trimmed(c.Gateways) {
		address, err := parseGateway(given)
		if err != nil {
			return c, err
		}
		if !slices.Contains(gateways, address) {
			gateways = append(gateways, address)
		}
	}
	c.Gateways = gateways
	if len(gateways) == 0 {
		return c, fault.Field("gateway", "is required: give the HOST:PORT of a gateway's agent listener")
	}
	c.Name = strings.TrimSpace(c.Name)
	if c.Name == "" {
		c.Name, _ = os.Hostname() // without one, the gateway chooses
	}
	if len(c.Name) > wirelimit.NameBytes || !utf8.ValidString(c.Name) {
		return c, fault.Field("name", "must be UTF-8 text of at most %d bytes", wirelimit.NameBytes)
	}
	for i, key := range c.OrderKeys {
		if len(key) != ed25519.PublicKeySize {
			return c, fault.Field("order-key",
				"key %d has %d bytes, and an Ed25519 public key has %d", i+1, len(key), ed25519.PublicKeySize)
		}
	}
	if c.ShutdownGrace < 0 {
		return c, fault.Field("shutdown-grace", "must not be negative")
	}
	if c.ShutdownGrace == 0 {
		c.ShutdownGrace = wirelimit.ShutdownGrace
	}
	if c.Logger == nil {
		c.Logger = slog.Default()
	}
	if c.OnConnection == nil {
		c.OnConnection = func(error) {}
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	c.Token = strings.TrimSpace(c.Token)
	return c, nil
}

// trimmed trims a list's items and drops the empty ones.
func trimmed(list []string) []string {
	var out []string
	for _, item := range list {
		item = strings.TrimSpace(item)
		if item != "" {
			out = append(out, item)
		}
	}
	return out
}

func parseGateway(address string) (string, error) {
	host, port, err := net.SplitHostPort(address)
	if _, notIP := netip.ParseAddr(host); err == nil && notIP != nil {
		host, err = idna.New(idna.MapForLookup(), idna.StrictDomainName(false)).ToASCII(host)
	}
	number, badPort := strconv.ParseUint(port, 10, 16)
	forbidden := func(r rune) bool { return r <= ' ' || strings.ContainsRune("/@?#\\\x7f", r) }
	if err != nil || badPort != nil || number == 0 || host == "" || strings.ContainsFunc(host, forbidden) {
		return "", fault.Field("gateway", "%.100q is not HOST:PORT, such as gateway.example.com:7443", address)
	}
	return net.JoinHostPort(host, port), nil
}

// commands returns the commands by type, and the set of those that may run.
func (c Config) commands() (all map[string]command.Command, allowed map[string]bool, err error) {
	all, allowed = map[string]command.Command{}, map[string]bool{}
	for _, cmd := range c.Commands {
		name := cmd.Spec.Type
		if err := cmd.Spec.Validate(); err != nil {
			return nil, nil, err
		}
		if _, twice := all[name]; twice || cmd.Run == nil {
			return nil, nil, fault.Field("commands", "%s must be registered once, with a Run function", name)
		}
		all[name] = cmd
		if name != commandspec.Shell && name != commandspec.AgentUpdate {
			allowed[name] = true
		}
	}
	for _, list := range []struct {
		field string
		names []string
	}{{"allow", c.Allow}, {"deny", c.Deny}} {
		for _, given := range trimmed(list.names) {
			name := strings.ToUpper(given)
			if _, known := all[name]; !known {
				suggestion := fault.Suggest(name, slices.Sorted(maps.Keys(all)))
				return nil, nil, fault.Field(list.field, "this agent has no command %.64q%s", given, suggestion)
			}
			allowed[name] = list.field == "allow"
		}
	}
	maps.DeleteFunc(allowed, func(_ string, ok bool) bool { return !ok })
	return all, allowed, nil
}

func (c Config) dialer(pin signing.Pin) *link.Dialer {
	only := map[Transport]string{GRPC: link.GRPC, WebSocket: link.WebSocket}[c.Transport]
	return &link.Dialer{Only: only, Pin: pin, Proxy: link.ProxyFrom(os.Getenv), Now: c.Now, Log: c.Logger}
}
