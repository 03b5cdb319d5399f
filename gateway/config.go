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
	"github.com/yakgate/yakgate/internal/audit/seal"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/internal/fleet"
	"github.com/yakgate/yakgate/internal/store/redisstore"
	"github.com/yakgate/yakgate/jobs/engine"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Config is a gateway's settings. docs/setup/configuration.md says what each means.
type Config struct {
	DataDir string
	Redis   Redis

	AgentListen, APIListen, OpsListen string
	Hosts                             []string
	// APICertFile and APIKeyFile are the operator's own certificate for the API.
	APICertFile, APIKeyFile string
	// JaegerURL is where the console sends its users to see a trace.
	JaegerURL string

	// OpAMPListen is empty unless OpAMP agents may connect.
	OpAMPListen          string
	OpAMPHeartbeat       time.Duration
	OpAMPRate            int
	OpAMPTrustOnFirstUse bool

	// BeeListen is empty unless Bee's callers may connect.
	BeeListen string
	BeeTLS    bool

	Heartbeat, CertTTL, RecoveryWindow            time.Duration
	OutputRetention, JobRetention, EventRetention time.Duration
	Drain                                         time.Duration
	// AuditDir is by default the folder audit in DataDir.
	AuditDir      string
	HandshakeRate int
	// WebhookAllow lists the private addresses and networks that webhooks may reach.
	WebhookAllow   []string
	LoongCollector LoongCollector
	Pprof          bool
	Logger         *slog.Logger
}

// Redis says how to reach a Redis that several gateways can share.
type Redis struct {
	// URL is empty for the embedded store (--store).
	URL string
	// Durability is what a write reaches before it is acknowledged: memory, replica or all.
	Durability string
	// CAFile, CertFile and KeyFile are PEM files for TLS.
	CAFile, CertFile, KeyFile string
}

func (c Config) withDefaults() Config {
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	return c
}

// DefaultConfig lacks only a DataDir.
func DefaultConfig() Config {
	return Config{
		AgentListen: ":7443", APIListen: ":7444", OpsListen: "127.0.0.1:7445",
		Redis:     Redis{Durability: string(redisstore.Memory)},
		Heartbeat: fleet.DefaultHeartbeat, CertTTL: 24 * time.Hour, RecoveryWindow: issuer.RecoveryWindow,
		OutputRetention: engine.DefaultOutputRetention, JobRetention: engine.DefaultJobRetention, EventRetention: seal.EventRetention,
		OpAMPHeartbeat: opamp.DefaultHeartbeat, OpAMPRate: opamp.OpAMPRequestsPerSecond,
		Drain: 20 * time.Second, HandshakeRate: agentconn.HandshakesPerSecond,
		LoongCollector: LoongCollector{Dialect: string(loongcollector.Released), Interval: loongcollector.DefaultInterval},
	}
}

// Validate refuses settings that cannot work, before anything is created.
func (c Config) Validate() error {
	if c.DataDir == "" {
		return fault.Field("--data-dir", "is required: it is the folder for the gateway's keys and data")
	}
	for _, d := range []struct {
		flag               string
		value, least, most time.Duration
	}{
		{"--heartbeat", c.Heartbeat, 20 * time.Millisecond, 10 * time.Minute},
		{"--opamp-heartbeat", c.OpAMPHeartbeat, 20 * time.Millisecond, 24 * time.Hour},
		{"--cert-ttl", c.CertTTL, time.Second, 365 * 24 * time.Hour},
		{"--recovery-window", c.RecoveryWindow, 0, 10 * 365 * 24 * time.Hour},
		{"--output-retention", c.OutputRetention, time.Second, wirelimit.JournalRetention},
		// A job must not wait for longer than the agent remembers its key.
		{"--job-retention", c.JobRetention, time.Second, wirelimit.JournalRetention},
		{"--event-retention", c.EventRetention, time.Second, 10 * 365 * 24 * time.Hour},
		{"--loongcollector-interval", c.LoongCollector.Interval, time.Second, 10 * time.Minute},
		{"--drain", c.Drain, 0, time.Hour},
	} {
		if d.value < d.least || d.value > d.most {
			return fault.Field(d.flag, "is %s, and must be from %s to %s", d.value, d.least, d.most)
		}
	}
	if c.HandshakeRate < 1 {
		return fault.Field("--handshake-rate", "must be at least 1")
	}
	if c.OpAMPRate < 1 {
		return fault.Field("--opamp-rate", "must be at least 1")
	}
	if c.BeeTLS && c.BeeListen == "" {
		return fault.Field("--bee-tls", "needs --bee-listen")
	}
	if (c.APICertFile == "") != (c.APIKeyFile == "") {
		return fault.New(fault.InvalidArgs, "the API's own certificate needs both its certificate file and its key file")
	}
	if err := checkJaegerURL(c.JaegerURL); err != nil {
		return err
	}
	durability, err := redisstore.ParseDurability(c.Redis.Durability)
	if err != nil {
		return err
	}
	if c.Redis.URL == "" && (durability != redisstore.Memory || c.Redis.CAFile+c.Redis.CertFile+c.Redis.KeyFile != "") {
		return fault.Field("--store", "is missing, and the other store settings are for Redis; the embedded store syncs every write")
	}
	if _, err := parseNetworks("--webhook-allow", c.WebhookAllow); err != nil {
		return err
	}
	if _, err := c.LoongCollector.parse(); err != nil {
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
