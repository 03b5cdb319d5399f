//go:build unix

package dnscheck

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

// check does one round, with the primary as the resolver. It returns the servers that lag, and the notes.
func check(t *testing.T, servers *testbed.NameServers, name, value string) (lagging []string, notes string) {
	t.Helper()
	var out strings.Builder
	config := Config{Resolvers: []string{servers.Primary.Addr}, Port: uint16(servers.Port), Notes: &out}
	err := Wait(t.Context(), config, []Record{{name, value}})
	if lag, ok := errors.AsType[*LagError](err); ok {
		return lag.Servers, out.String()
	}
	expect.OK(err)
	return nil, out.String()
}

func TestARecordIsWaitedForAtEveryServerOfTheZoneThatHoldsIt(t *testing.T) {
	t.Parallel()
	servers := testbed.Knot(t, map[string]string{
		"a.test": `
_acme-challenge.alias CNAME Proof.b.test.
www CNAME b.test.
_acme-challenge.child NS ns1.b.test.
_acme-challenge.child NS ns2.b.test.`,
		"b.test":                       "",
		"_acme-challenge.child.a.test": "",
	})
	var many []string // These make a reply that is too long for UDP.
	for i := range 6 {
		many = append(many, fmt.Sprintf("%0250d", i))
	}
	for _, c := range []struct {
		asked, zone, stored, lagging string
		others                       []string
	}{
		{"_acme-challenge.a.test.", "a.test", "_acme-challenge", "ns2.a.test (127.0.0.2)", nil},
		{"_acme-challenge.deep.er.a.test.", "a.test", "_acme-challenge.deep.er", "ns2.a.test (127.0.0.2)", many},
		{"_acme-challenge.www.a.test.", "a.test", "_acme-challenge.www", "ns2.a.test (127.0.0.2)", nil},
		{"_acme-challenge.alias.a.test.", "b.test", "proof", "ns2.b.test (127.0.0.2) as proof.b.test.", nil},
		{"_acme-challenge.child.a.test.", "_acme-challenge.child.a.test", "@", "ns2._acme-challenge.child.a.test (127.0.0.2)", nil},
	} {
		servers.AddTXT(t, c.zone, c.stored, append(c.others, "of-an-earlier-order")...)
		if lagging, _ := check(t, servers, c.asked, "proof"); len(lagging) != 2 {
			t.Errorf("%s is nowhere, and lags at %q", c.asked, lagging)
		}
		servers.AddTXT(t, c.zone, c.stored, "proof")
		lagging, _ := check(t, servers, c.asked, "proof")
		if !slices.Contains(lagging, c.lagging) || slices.ContainsFunc(lagging, func(s string) bool { return strings.HasPrefix(s, "ns1") }) {
			t.Errorf("%s is at the primary, and lags at %q", c.asked, lagging)
		}
		servers.Transfer(t)
		if lagging, notes := check(t, servers, c.asked, "proof"); len(lagging) > 0 || notes != "" {
			t.Errorf("%s is everywhere, and lags at %q: %s", c.asked, lagging, notes)
		}
	}
}

func TestAServerThatCannotBeAskedIsLeftOutWithANote(t *testing.T) {
	t.Parallel()
	servers := testbed.Knot(t, map[string]string{"a.test": `
@ NS dropped
dropped A 127.0.0.3
@ NS nameless
_acme-challenge TXT proof
_acme-challenge.loop CNAME _acme-challenge.loop
_acme-challenge.lame NS ns1
_acme-challenge.away NS other
other A 127.0.0.4`})
	// This is a firewall that drops queries.
	silent := expect.Must(new(net.ListenConfig).ListenPacket(t.Context(), "udp", fmt.Sprintf("127.0.0.3:%d", servers.Port)))
	defer silent.Close()
	empty := standIn(t, fmt.Sprintf("127.0.0.4:%d", servers.Port), func(m *dnsmessage.Message) { m.Authoritative = true })

	var notes strings.Builder
	config := Config{Resolvers: []string{servers.Primary.Addr}, Port: uint16(servers.Port), Timeout: time.Hour, Notes: &notes}
	expect.OK(Wait(t.Context(), config, []Record{
		{"_acme-challenge.a.test.", "proof"}, {"_acme-challenge.loop.a.test.", "proof"}, {"_acme-challenge.lame.a.test.", "proof"},
		{"_acme-challenge.unknown.test.", "proof"},
	}))
	for _, want := range []string{"not checked at dropped.a.test.", "not checked at nameless.a.test.", "unknown.test. cannot be looked up"} {
		if !strings.Contains(notes.String(), want) {
			t.Errorf("the notes lack %q:\n%s", want, &notes)
		}
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	config.Notes = writerFunc(func(line string) {
		if strings.HasPrefix(line, "waiting for other.a.test (127.0.0.4)") {
			cancel()
		}
	})
	servers.Secondary.Kill()
	expect.OK(silent.Close())
	if err := Wait(ctx, config, []Record{{"_acme-challenge.away.a.test.", "proof"}}); !errors.Is(err, context.Canceled) {
		t.Errorf("the wait for a delegated name ended with %v", err)
	}

	// A server that lagged and then stops answering has not caught up.
	c := newChecker(config)
	c.Notes = &notes
	record := Record{"_acme-challenge.away.a.test.", "proof"}
	before := c.lagging(t.Context(), record)
	expect.OK(empty.Close())
	if after := c.lagging(t.Context(), record); len(before) != 1 || !slices.Equal(before, after) {
		t.Errorf("%q lagged, and then %q", before, after)
	}
}

func TestANetworkThatRedirectsQueriesToAResolverHoldsNothingUp(t *testing.T) {
	t.Parallel()
	servers := testbed.Knot(t, map[string]string{"a.test": "@ NS redirected\nredirected A 127.0.0.3\n_acme-challenge TXT proof"})
	standIn(t, fmt.Sprintf("127.0.0.3:%d", servers.Port), func(m *dnsmessage.Message) {
		m.RecursionAvailable, m.RCode = true, dnsmessage.RCodeNameError
	})
	if lagging, notes := check(t, servers, "_acme-challenge.a.test.", "proof"); len(lagging) > 0 || !strings.Contains(notes, "not authoritative") {
		t.Errorf("it lags at %q: %s", lagging, notes)
	}
}

type writerFunc func(string)

func (w writerFunc) Write(p []byte) (int, error) {
	w(string(p))
	return len(p), nil
}

// standIn answers each query with no records, and the header that edit sets.
func standIn(t *testing.T, address string, edit func(*dnsmessage.Message)) net.PacketConn {
	conn := expect.Must(new(net.ListenConfig).ListenPacket(t.Context(), "udp", address))
	done := make(chan struct{})
	t.Cleanup(func() {
		_ = conn.Close()
		<-done
	})
	go func() {
		defer close(done)
		for query := make([]byte, udpBytes); ; {
			n, from, err := conn.ReadFrom(query)
			if err != nil {
				return
			}
			var m dnsmessage.Message
			expect.OK(m.Unpack(query[:n]))
			m.Response = true
			edit(&m)
			_, _ = conn.WriteTo(expect.Must(m.Pack()), from)
		}
	}()
	return conn
}

func FuzzAReplyYieldsOnlyPrintableNames(f *testing.F) {
	q := question{name: "a.test.", kind: dnsmessage.TypeTXT}
	header := dnsmessage.ResourceHeader{Name: dnsmessage.MustNewName(q.name), Class: dnsmessage.ClassINET}
	odd := dnsmessage.MustNewName("\x1b[2J\n.Test.")
	records := []dnsmessage.Resource{{Header: header, Body: &dnsmessage.NSResource{NS: odd}}, {Header: header, Body: &dnsmessage.CNAMEResource{CNAME: odd}}}
	for _, m := range []dnsmessage.Message{{Answers: records}, {Authorities: records}} {
		m.Response = true
		f.Add(expect.Must(m.Pack()))
	}
	f.Fuzz(func(t *testing.T, answer []byte) {
		r, _ := q.parseReply(0, answer)
		for _, name := range slices.Concat(r.nameServers, r.referral, []string{r.alias}) {
			if strings.ContainsFunc(name, func(c rune) bool { return c <= ' ' || c > '~' }) {
				t.Fatalf("%q", name)
			}
		}
	})
}
