package gateway

import (
	"cmp"
	"log/slog"
	"net/netip"
	"time"

	"github.com/yakgate/yakgate/enrollment/issuer"
	"github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector"
	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp"
	"github.com/yakgate/yakgate/gateway/internal/agentconn"
	"github.com/yakgate/yakgate/gateway/internal/installline"
	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Config is a gateway's settings. Only DataDir is required: a field that is left zero takes
// its value from DefaultConfig. Each field is a flag of `yakgate serve`, and errors use the
// flag's name. docs/setup/configuration.md describes them all.
type Config struct {
	// DataDir holds the keys, the embedded store and the audit log.
	DataDir string
	// AgentListen, APIListen and OpsListen are the addresses for agents, for the API and the
	// console, and for health and metrics. Port 0 takes any free port.
	AgentListen, APIListen, OpsListen string
	// AgentAddress is the HOST:PORT at which servers reach AgentListen, for install commands. The default is a guess.
	AgentAddress string
	// Hosts are more names and IP addresses for the gateway's certificate.
	Hosts []string
	// Logger is silent by default.
	Logger *slog.Logger

	Redis     Redis
	Agents    Agents
	Retention Retention
	Adapters  Adapters
	Advanced  Advanced
}

// Redis says how to reach a Redis that several gateways can share.
type Redis struct {
	// URL is empty for the embedded store.
	URL string
	// Durability is what a write reaches before it is acknowledged: memory, replica or all.
	Durability string
	// CAFile, CertFile and KeyFile are PEM files for TLS.
	CAFile, CertFile, KeyFile string
}

// Agents is how the gateway treats the agents that connect to it.
type Agents struct {
	// Heartbeat is how often agents report.
	Heartbeat time.Duration
	// CertTTL is how long an agent's certificate lasts.
	CertTTL time.Duration
	// RecoveryWindow is how long an expired certificate can still be renewed. A negative one is none.
	RecoveryWindow time.Duration
	// Drain is the time over which agents are moved to other gateways at shutdown. A negative one is none.
	Drain time.Duration
	// HandshakeRate is how many connections are admitted each second.
	HandshakeRate int
}

// Retention is how long the store keeps a job's output, a job with its idempotency key, and events.
type Retention struct {
	Output, Jobs, Events time.Duration
}

// Adapters turns on the listeners for other protocols. Each is off while its Listen is empty.
type Adapters struct {
	OpAMP          OpAMP
	LoongCollector LoongCollector
	Bee            Bee
}

// OpAMP is the listener for OpenTelemetry collectors and other OpAMP agents.
type OpAMP struct {
	Listen string
	// Heartbeat is how often agents poll, and how often their WebSockets are pinged.
	Heartbeat time.Duration
	// Rate is how many polls and new WebSockets are taken each second.
	Rate int
	// TrustOnFirstUse lets agents that have no credential wait for an operator's approval.
	TrustOnFirstUse bool
}

// LoongCollector is the listener for LoongCollector agents.
type LoongCollector struct {
	// Tenant is the name of the tenant that the agents join. Dialect is released or spec.
	Listen, Tenant, Dialect string
	// Allow lists the networks from which agents may connect. It is required, because they have no credentials.
	Allow []string
	// Interval is how often the agents send a heartbeat.
	Interval time.Duration
}

// Bee is the listener for callers of Bee's protocol.
type Bee struct {
	Listen string
	// TLS uses the API's certificate. Without it, API keys travel in plain text.
	TLS bool
}

// Advanced holds the settings that few gateways need.
type Advanced struct {
	// APICertFile and APIKeyFile are your own certificate for the API, in PEM.
	APICertFile, APIKeyFile string
	// AuditDir is the folder for the sealed audit log. The default is the folder audit in DataDir.
	AuditDir string
	// JaegerURL is where the console sends its users to see a trace.
	JaegerURL string
	// WebhookAllow lists the private addresses and networks that webhooks may reach.
	WebhookAllow []string
	// Pprof serves /debug/pprof on the ops listener.
	Pprof bool
}

// DefaultConfig returns the value of each setting that is left zero.
func DefaultConfig() Config { return Config{}.withDefaults() }

func (c Config) withDefaults() Config {
	setDefault(&c.AgentListen, ":7443")
	setDefault(&c.APIListen, ":7444")
	setDefault(&c.OpsListen, "127.0.0.1:7445")
	setDefault(&c.Logger, slog.New(slog.DiscardHandler))
	setDefault(&c.Redis.Durability, string(redisstore.Memory))
	setDefault(&c.Agents.Heartbeat, fleet.DefaultHeartbeat)
	setDefault(&c.Agents.CertTTL, 24*time.Hour)
	setDefault(&c.Agents.RecoveryWindow, issuer.RecoveryWindow)
	setDefault(&c.Agents.Drain, 20*time.Second)
	setDefault(&c.Agents.HandshakeRate, agentconn.HandshakesPerSecond)
	setDefault(&c.Retention.Output, engine.DefaultOutputRetention)
	setDefault(&c.Retention.Jobs, engine.DefaultJobRetention)
	setDefault(&c.Retention.Events, seal.EventRetention)
	setDefault(&c.Adapters.OpAMP.Heartbeat, opamp.DefaultHeartbeat)
	setDefault(&c.Adapters.OpAMP.Rate, opamp.OpAMPRequestsPerSecond)
	setDefault(&c.Adapters.LoongCollector.Dialect, string(loongcollector.Released))
	setDefault(&c.Adapters.LoongCollector.Interval, loongcollector.DefaultInterval)
	return c
}

func setDefault[T comparable](setting *T, value T) { *setting = cmp.Or(*setting, value) }

// Validate reports a setting that cannot work. It opens and creates nothing.
func (c Config) Validate() error {
	c = c.withDefaults()
	if c.DataDir == "" {
		return fault.Field("--data-dir", "is required: it is the folder for the gateway's keys and data")
	}
	for _, d := range []struct {
		flag               string
		value, least, most time.Duration
	}{
		{"--heartbeat", c.Agents.Heartbeat, 20 * time.Millisecond, 10 * time.Minute},
		{"--opamp-heartbeat", c.Adapters.OpAMP.Heartbeat, 20 * time.Millisecond, 24 * time.Hour},
		{"--cert-ttl", c.Agents.CertTTL, time.Second, 365 * 24 * time.Hour},
		{"--recovery-window", max(c.Agents.RecoveryWindow, 0), 0, 10 * 365 * 24 * time.Hour},
		{"--output-retention", c.Retention.Output, time.Second, wirelimit.JournalRetention},
		// A job must not wait for longer than the agent remembers its key.
		{"--job-retention", c.Retention.Jobs, time.Second, wirelimit.JournalRetention},
		{"--event-retention", c.Retention.Events, time.Second, 10 * 365 * 24 * time.Hour},
		{"--loongcollector-interval", c.Adapters.LoongCollector.Interval, time.Second, 10 * time.Minute},
		{"--drain", max(c.Agents.Drain, 0), 0, time.Hour},
	} {
		if d.value < d.least || d.value > d.most {
			return fault.Field(d.flag, "is %s, and must be from %s to %s", d.value, d.least, d.most)
		}
	}
	if c.Agents.HandshakeRate < 1 {
		return fault.Field("--handshake-rate", "must be at least 1")
	}
	if c.Adapters.OpAMP.Rate < 1 {
		return fault.Field("--opamp-rate", "must be at least 1")
	}
	if c.Adapters.Bee.TLS && c.Adapters.Bee.Listen == "" {
		return fault.Field("--bee-tls", "needs --bee-listen")
	}
	if (c.Advanced.APICertFile == "") != (c.Advanced.APIKeyFile == "") {
		return fault.New(fault.InvalidArgs, "the API's own certificate needs both its certificate file and its key file")
	}
	if c.AgentAddress != "" {
		if err := installline.CheckAddress("--agent-address", c.AgentAddress); err != nil {
			return err
		}
	}
	if err := checkJaegerURL(c.Advanced.JaegerURL); err != nil {
		return err
	}
	durability, err := redisstore.ParseDurability(c.Redis.Durability)
	if err != nil {
		return err
	}
	if c.Redis.URL == "" && (durability != redisstore.Memory || c.Redis.CAFile+c.Redis.CertFile+c.Redis.KeyFile != "") {
		return fault.Field("--store", "is missing, and the other store settings are for Redis; the embedded store syncs every write")
	}
	if _, err := parseNetworks("--webhook-allow", c.Advanced.WebhookAllow); err != nil {
		return err
	}
	if _, err := c.Adapters.LoongCollector.parse(); err != nil {
		return err
	}
	return keyring.CheckHosts(c.Hosts)
}

func parseNetworks(flag string, texts []string) ([]netip.Prefix, error) {
	var networks []netip.Prefix
	for _, text := range texts {
		network, err := netip.ParsePrefix(text)
		if address, notOne := netip.ParseAddr(text); notOne == nil {
			network, err = address.Prefix(address.BitLen())
		}
		if err != nil {
			return nil, fault.Field(flag, "%q is not an address or a network such as 10.0.0.0/8", text)
		}
		networks = append(networks, network)
	}
	return networks, nil
}
