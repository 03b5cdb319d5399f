package gateway_test

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/gateway"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const anyPort = "127.0.0.1:0"

// minimalConfig names a folder that does not exist yet, and free ports. Every other setting is zero.
func minimalConfig(t *testing.T) gateway.Config {
	return gateway.Config{
		DataDir: filepath.Join(t.TempDir(), "gateway"), AgentListen: anyPort, APIListen: anyPort, OpsListen: anyPort,
	}
}

// start runs a gateway until stop is called or the test ends. stop waits for Run to return.
func start(t *testing.T, c gateway.Config) (g *gateway.Server, stop func()) {
	t.Helper()
	g, err := gateway.New(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := g.Run(ctx); err != nil {
			t.Error(err)
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return g, stop
}

func wantServing(t *testing.T, g *gateway.Server) {
	t.Helper()
	api := expect.Must(client.New(expect.Must(client.LoadProfile(g.ProfilePath()))))
	defer api.Close()
	if _, err := api.Tokens.CreateToken(t.Context(), &apiv1.CreateTokenRequest{}); err != nil {
		t.Fatal(err)
	}
}

func TestAZeroConfigHasTheReleasedDefaults(t *testing.T) {
	const day = 24 * time.Hour
	got := gateway.DefaultConfig()
	want := gateway.Config{
		AgentListen: ":7443", APIListen: ":7444", OpsListen: "127.0.0.1:7445", Logger: got.Logger,
		Redis: gateway.Redis{Durability: "memory"},
		Agents: gateway.Agents{
			Heartbeat: 10 * time.Second, CertTTL: day, RecoveryWindow: 30 * day, Drain: 20 * time.Second, HandshakeRate: 1000,
		},
		Retention: gateway.Retention{Output: day, Jobs: 7 * day, Events: 7 * day},
		Adapters: gateway.Adapters{
			OpAMP:          gateway.OpAMP{Heartbeat: 30 * time.Second, Rate: 2000},
			LoongCollector: gateway.LoongCollector{Dialect: "released", Interval: 10 * time.Second},
		},
	}
	if got.Logger == nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
	if err := (gateway.Config{DataDir: t.TempDir()}).Validate(); err != nil {
		t.Errorf("a Config with only a DataDir is refused: %v", err)
	}
}

func TestABadSettingCreatesNothing(t *testing.T) {
	for words, spoil := range map[string]func(*gateway.Config){
		"--data-dir":             func(c *gateway.Config) { c.DataDir = "" },
		"--heartbeat":            func(c *gateway.Config) { c.Agents.Heartbeat = -time.Second },
		"--drain":                func(c *gateway.Config) { c.Agents.Drain = 2 * time.Hour },
		"--handshake-rate":       func(c *gateway.Config) { c.Agents.HandshakeRate = -1 },
		"--store":                func(c *gateway.Config) { c.Redis.Durability = "all" },
		"--bee-tls":              func(c *gateway.Config) { c.Adapters.Bee.TLS = true },
		"--loongcollector-allow": func(c *gateway.Config) { c.Adapters.LoongCollector.Listen = anyPort },
		"--webhook-allow":        func(c *gateway.Config) { c.Advanced.WebhookAllow = []string{"not a network"} },
		"cannot load the API's certificate": func(c *gateway.Config) {
			c.Advanced.APICertFile = filepath.Join(c.DataDir, "missing.pem")
			c.Advanced.APIKeyFile = c.Advanced.APICertFile
		},
	} {
		c := minimalConfig(t)
		dir := c.DataDir
		spoil(&c)
		if _, err := gateway.New(t.Context(), c); !fault.Is(err, fault.InvalidArgs) || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want a refusal with %q", err, words)
		}
		if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: the data folder was created", words)
		}
	}
}

func TestASecondGatewayOnOneFolderIsRefused(t *testing.T) {
	c := minimalConfig(t)
	first, _ := start(t, c)
	_, err := gateway.New(t.Context(), c)
	if !fault.Is(err, fault.Conflict) || !strings.Contains(err.Error(), "another yakgate process") {
		t.Fatalf("got %v, want a conflict over the folder", err)
	}
	wantServing(t, first)
}

func TestRunReleasesThePortsAndTheFolder(t *testing.T) {
	c := minimalConfig(t)
	c.Adapters.OpAMP.Listen = anyPort
	first, stop := start(t, c)
	wantServing(t, first)
	stop()

	c.AgentListen = first.AgentAddr()
	c.APIListen = first.APIAddr()
	c.OpsListen = first.OpsAddr()
	c.Adapters.OpAMP.Listen = first.OpAMPAddr()
	second, _ := start(t, c)
	wantServing(t, second)
}

func TestAFailedStartReleasesTheFolder(t *testing.T) {
	busy := expect.Must(net.Listen("tcp", anyPort))
	defer busy.Close()
	c := minimalConfig(t)
	c.OpsListen = busy.Addr().String()
	if _, err := gateway.New(t.Context(), c); !errors.Is(err, syscall.EADDRINUSE) {
		t.Fatalf("got %v, want the port to be in use", err)
	}
	c.OpsListen = anyPort
	start(t, c)
}
