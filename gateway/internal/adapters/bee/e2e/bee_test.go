// Package e2e tests the Bee adapter with the built programs. It has only tests.
package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/gateway/internal/adapters/bee"
	"github.com/yakgate/yakgate/internal/base/rows"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/gateway/internal/adapters/bee/wire"
	"github.com/yakgate/yakgate/internal/base/fault"
	apiv1 "github.com/yakgate/yakgate/proto/yakgate/api/v1"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

type beeCaller struct {
	net.Conn
	dialect wire.Dialect
}

func startBee(t *testing.T, flags ...string) (g *harness.Gateway, address string) {
	address = testbed.FreeAddr(t)
	return harness.Start(t, harness.Flags("--bee-listen", address, "--log-level", "debug"), harness.Flags(flags...)), address
}

// driverURL is as the JDBC driver writes it.
func driverURL(key, host string) string {
	return "sqlite:remote:password://oracle:" + key + "@" + host + ":22/bee?os_version=Unknown&environments=[BETHUNE_PATH: bee]"
}

func newCaller(t *testing.T, conn net.Conn) beeCaller {
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(testbed.Timeout))
	return beeCaller{Conn: conn}
}

func dial(t *testing.T, address string) beeCaller {
	return newCaller(t, expect.Must(net.Dial("tcp", address)))
}

func (c beeCaller) send(p wire.Packet) { expect.Must(c.Write(p.Append(nil))) }

func (c beeCaller) connect(url string) wire.Failure {
	c.send(wire.Connect{URL: url, Application: "test"}.Packet())
	return expect.Must(wire.ParseConnected(expect.Must(wire.Read(c, math.MaxInt32)).Data)).Failure
}

// answer reads up to the next end or error.
func (c beeCaller) answer() (all []wire.Reply, last wire.Reply) {
	for last.Kind < wire.End {
		last = expect.Must(wire.ParseReply(expect.Must(wire.Read(c, math.MaxInt32)).Data, c.dialect))
		all = append(all, last)
	}
	return all, last
}

func (c beeCaller) ask(sql string, timeout int64) (all []wire.Reply, last wire.Reply) {
	c.send(wire.Statement{ID: 1, SQL: sql, Timeout: timeout}.Packet())
	return c.answer()
}

func TestBeeCallersGetTypedRowsFromTheServerInTheURL(t *testing.T) {
	t.Parallel()
	g, address := startBee(t)
	web := g.Agent("web-1")
	g.Agent("db-1").Stop()
	g.AwaitAgent("db-1", func(a *apiv1.Agent) bool { return !a.GetConnected() })
	key := ownerKey(g)

	for url, dialect := range map[string]wire.Dialect{driverURL(key, "WEB-1"): wire.Released, "agent://:" + key + "@" + web.ServerID + "?dialect=spec": wire.Spec} {
		c := dial(t, address)
		if c.dialect = dialect; c.connect(url).Code != 0 {
			t.Fatal("refused")
		}
		all, last := c.ask("SELECT 'Name' AS t, 20.0 AS r, 10 AS i, x'0102' AS b, NULL AS n", 10)
		want := &apiv1.QueryRow{Values: []*apiv1.QueryValue{
			{Value: &apiv1.QueryValue_Text{Text: "Name"}}, {Value: &apiv1.QueryValue_Real{Real: 20}}, {Value: &apiv1.QueryValue_Integer{Integer: 10}},
			{Value: &apiv1.QueryValue_Blob{Blob: []byte{1, 2}}}, {},
		}}
		if len(all) != 3 || last.Kind != wire.End || !proto.Equal(&apiv1.QueryRow{Values: all[1].Values}, want) {
			t.Fatalf("got %v", all)
		}
		var described []string
		for _, column := range all[0].Columns {
			described = append(described, column.GetName()+strings.TrimPrefix(column.GetType().String(), "QUERY_TYPE"))
		}
		if got := strings.Join(described, " "); got != "t_TEXT r_REAL i_INTEGER b_BLOB n_UNSPECIFIED" {
			t.Errorf("the columns are %s", got)
		}
		if all, last := c.ask("SELECT * FROM os_info() WHERE 0", 10); len(all) != 2 || len(all[0].Columns) != 3 || last.Kind != wire.End {
			t.Errorf("an empty result is %v", all)
		}
	}

	offline := dial(t, address)
	offline.connect(driverURL(key, "db-1"))
	if _, last := offline.ask("SELECT 1", 10); last.Failure.Code != int32(fault.Unavailable) {
		t.Errorf("an offline server gave %v", last)
	}
	if g.Stop(); strings.Contains(g.Log(), key) {
		t.Error("the key is in the log")
	}
}

func TestABeeStatementThatFailsSaysWhyAndKeepsItsConnection(t *testing.T) {
	t.Parallel()
	g, address := startBee(t)
	g.Agent("web-1")
	c := dial(t, address)
	c.connect("agent://:" + ownerKey(g) + "@web-1")
	if all, last := c.ask("SELECT *FROM m_test()", 10); len(all) != 1 || last.Failure.Code == 0 || !strings.Contains(last.Failure.Message, "no such table: m_test") {
		t.Errorf("an unknown table gave %v", all)
	}
	if all, last := c.ask(endless, 0); len(all) != rows.SQLRows+2 || !strings.Contains(last.Failure.Message, "cut off after 50000 rows") {
		t.Errorf("endless rows gave %d replies and %v", len(all), last)
	}
	if _, last := c.ask("SELECT count(*) FROM ("+endless+")", 1); last.Failure.Code != int32(fault.Timeout) {
		t.Errorf("endless work gave %v", last)
	}
	if _, last := c.ask("SELECT 1", 10); last.Kind != wire.End {
		t.Errorf("after those, got %v", last)
	}

	driver := dial(t, address)
	driver.connect(driverURL(ownerKey(g), "web-1"))
	if all, last := driver.ask(endless, 0); len(all) != bee.BeeDriverRows+2 || last.Failure.Code != int32(fault.LimitExceeded) {
		t.Errorf("endless rows gave the driver %d replies and %v", len(all), last)
	}
}

func TestABeeStatementOvertakesASlowOneAndAHalfCloseLosesNoAnswer(t *testing.T) {
	t.Parallel()
	g, address := startBee(t)
	g.Agent("web-1")
	wait, open := gate(t)
	c := dial(t, address)
	// All in one segment.
	data := wire.Connect{URL: driverURL(ownerKey(g), "web-1")}.Packet().Append(nil)
	data = wire.Statement{ID: 1, SQL: "SELECT * FROM shell('" + wait + "')"}.Packet().Append(data)
	expect.Must(c.Write(wire.Statement{ID: 2, SQL: "SELECT 1"}.Packet().Append(data)))
	expect.OK(c.Conn.(*net.TCPConn).CloseWrite())
	expect.Must(wire.Read(c, 1))
	for _, id := range []uint32{2, 1} {
		if _, last := c.answer(); last.ID != id || last.Kind != wire.End {
			t.Fatalf("got %v, want the end of %d", last, id)
		}
		open()
	}
}

func TestABeeKeyHasTheRightsThatItHasInTheAPI(t *testing.T) {
	t.Parallel()
	g, address := startBee(t)
	g.Agent("web-1")
	const enqueuer = apiv1.Role_ROLE_ENQUEUER
	secret := func(req *apiv1.CreateKeyRequest) string { return newKey(g, req).GetSecret() }
	expect.Must(g.Client.Access.CreateTenant(g.Context(), &apiv1.CreateTenantRequest{Name: "acme"}))
	reader := newKey(g, &apiv1.CreateKeyRequest{Role: enqueuer, CommandTypes: []string{"QUERY"}})
	for url, want := range map[string]fault.Code{
		"sqlite:agent:default":                                                                              fault.Unauthorized,
		driverURL("wrong", "web-1"):                                                                         fault.Unauthorized,
		driverURL(ownerKey(g), "web-9"):                                                                     fault.NotFound,
		driverURL(ownerKey(g), "web-1") + "&tenant=acme":                                                    fault.NotFound,
		driverURL(reader.GetSecret(), "web-1") + "&tenant=acme":                                             fault.Forbidden,
		driverURL(secret(&apiv1.CreateKeyRequest{Role: apiv1.Role_ROLE_VIEWER}), "web-1"):                   fault.Forbidden,
		driverURL(secret(&apiv1.CreateKeyRequest{Role: enqueuer, CommandTypes: []string{"PING"}}), "web-1"): fault.Forbidden,
		driverURL(secret(&apiv1.CreateKeyRequest{Role: enqueuer, Selector: "tier=db"}), "web-1"):            fault.NotFound,
	} {
		c := dial(t, address)
		if got := c.connect(url); got.Code != int32(want) {
			t.Errorf("%s gave %v, want %s", url, got, want)
		} else if _, err := wire.Read(c, 100); !errors.Is(err, io.EOF) {
			t.Errorf("after a refusal, got %v", err)
		}
	}

	c := dial(t, address)
	c.connect(driverURL(reader.GetSecret(), "web-1"))
	if _, last := c.ask("SELECT * FROM shell('true')", 10); last.Failure.Code != int32(fault.Forbidden) {
		t.Errorf("a shell gave %v", last)
	}
	if _, last := c.ask("SELECT 1", 10); last.Kind != wire.End {
		t.Errorf("a read gave %v", last)
	}
	expect.Must(g.Client.Access.RevokeKey(g.Context(), &apiv1.RevokeKeyRequest{Id: reader.GetKey().GetId()}))
	// The gateway may have closed the connection already.
	_, _ = c.Write(wire.Statement{ID: 2, SQL: "SELECT 1"}.Packet().Append(nil))
	if packet, err := wire.Read(c, 200); err == nil && expect.Must(wire.ParseReply(packet.Data, wire.Released)).Failure.Code != int32(fault.Unauthorized) {
		t.Errorf("a revoked key got %v", packet)
	}
}

func TestTheErrorForAnOversizedBeePacketReachesItsSender(t *testing.T) {
	t.Parallel()
	g, address := startBee(t)
	g.Agent("web-1")
	c := dial(t, address)
	c.connect(driverURL(ownerKey(g), "web-1"))
	if _, last := c.ask(strings.Repeat(" ", 2*bee.BeePacketBytes), 10); last.ID != 1 || last.Failure.Code != int32(fault.LimitExceeded) {
		t.Errorf("got %v", last)
	}
	if _, err := wire.Read(c, 100); !errors.Is(err, io.EOF) {
		t.Errorf("the connection ended with %v, and a reset may lose the error", err)
	}
}

func TestBeeOverTLS(t *testing.T) {
	t.Parallel()
	g, address := startBee(t, "--bee-tls")
	g.Agent("web-1")
	c := newCaller(t, expect.Must(tls.Dial("tcp", address, trusting(g))))
	c.connect(driverURL(ownerKey(g), "web-1"))
	if _, last := c.ask("SELECT 1", 10); last.Kind != wire.End {
		t.Errorf("got %v", last)
	}
	plain := dial(t, address)
	plain.send(wire.Connect{URL: driverURL(ownerKey(g), "web-1")}.Packet())
	if packet, err := wire.Read(plain, 200); err == nil {
		t.Errorf("plain text got %v", packet)
	}
}

func TestABeeResultMayHave255Columns(t *testing.T) {
	t.Parallel()
	g, address := startBee(t)
	g.Agent("web-1")
	c := dial(t, address)
	c.connect(driverURL(ownerKey(g), "web-1"))
	most := "SELECT 1" + strings.Repeat(", 1", wire.MaxColumns-1)
	if all, last := c.ask(most, 10); last.Kind != wire.End || len(all[0].Columns) != wire.MaxColumns || len(all[1].Values) != wire.MaxColumns {
		t.Errorf("got %v", all)
	}
	if all, last := c.ask(most+", 1", 10); len(all) != 1 || last.Kind != wire.Failed {
		t.Errorf("one more gave %v", all)
	}
}

func ownerKey(g *harness.Gateway) string { return expect.Must(client.LoadProfile(g.Profile)).APIKey }

func trusting(g *harness.Gateway) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM([]byte(expect.Must(client.LoadProfile(g.Profile)).CA))
	return config
}

func newKey(g *harness.Gateway, req *apiv1.CreateKeyRequest) *apiv1.CreateKeyResponse {
	req.Name = "caller"
	return expect.Must(g.Client.Access.CreateKey(g.Context(), req))
}

// gate is a shell command that ends once open has been called.
func gate(t *testing.T) (command string, open func()) {
	path := filepath.Join(t.TempDir(), "open")
	return fmt.Sprintf("until [ -e %s ]; do sleep 0.05; done", path), func() { expect.OK(os.WriteFile(path, nil, 0o600)) }
}

const endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n"
