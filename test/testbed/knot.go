//go:build unix

package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// NameServers are two Knot servers with the same zones: ns1 at 127.0.0.1, which is the primary, and ns2 at 127.0.0.2.
// The secondary learns of a change only through Transfer.
type NameServers struct {
	Primary, Secondary *NameServer
	// Port is the port of both.
	Port int
}

// NameServer is a running Knot.
type NameServer struct {
	*Process
	Addr string
	// Control is the knotc command line that reaches it.
	Control []string
}

// Knot starts the servers. zones maps a zone's name to its records, in the syntax of a zone file. Each zone also
// gets an SOA record, and the name servers ns1 and ns2.
func Knot(t testing.TB, zones map[string]string) *NameServers {
	t.Helper()
	port := FreePort(t)
	n := &NameServers{Port: port}
	n.Primary = startKnot(t, "127.0.0.1", port, "acl: transfer", zones)
	n.Secondary = startKnot(t, "127.0.0.2", port, "master: primary", zones)
	return n
}

func startKnot(t testing.TB, ip string, port int, role string, zones map[string]string) *NameServer {
	t.Helper()
	knotd, knotc := Program(t, "knotd"), Program(t, "knotc")
	dir, err := os.MkdirTemp("", "knot") //nolint:usetesting // A test's own folder is too long a path for a socket.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	write := func(name, text string) {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	config := fmt.Sprintf(`server:
  rundir: %[1]s
  listen: %[2]s@%[3]d
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: info
database:
  storage: %[1]s
remote:
  - id: primary
    address: 127.0.0.1@%[3]d
acl:
  - id: transfer
    address: 127.0.0.0/8
    action: transfer
template:
  - id: default
    storage: %[1]s
    zonefile-sync: -1
    journal-content: none
    %[4]s
zone:
`, dir, ip, port, role)
	for zone, records := range zones {
		config += "  - domain: " + zone + "\n"
		write(zone+".zone", "$TTL 60\n@ SOA ns1 ops 1 86400 86400 864000 60\n@ NS ns1\n@ NS ns2\n"+
			"ns1 A 127.0.0.1\nns2 A 127.0.0.2\n"+records+"\n")
	}
	write("knot.conf", config)
	s := &NameServer{
		Process: Start(t, knotd, "--config", filepath.Join(dir, "knot.conf")),
		Addr:    fmt.Sprintf("%s:%d", ip, port),
		Control: []string{knotc, "--socket", filepath.Join(dir, "knot.sock")},
	}
	s.Await("its zones", func() bool {
		log := s.Log()
		return strings.Contains(log, "control, binding") && strings.Count(log, "] loaded, serial") == len(zones)
	})
	s.Await("its control socket", func() bool { return s.command(t, "status").Run() == nil })
	return s
}

func (s *NameServer) command(t testing.TB, args ...string) *exec.Cmd {
	return exec.CommandContext(t.Context(), s.Control[0], append(s.Control[1:len(s.Control):len(s.Control)], args...)...)
}

func (s *NameServer) run(t testing.TB, args ...string) {
	t.Helper()
	if output, err := s.command(t, args...).CombinedOutput(); err != nil {
		t.Errorf("knotc %q: %v\n%s", args, err, output)
	}
}

// AddTXT adds TXT records to a zone at the primary.
func (n *NameServers) AddTXT(t testing.TB, zone, name string, values ...string) {
	t.Helper()
	n.Primary.run(t, "zone-begin", zone)
	for _, value := range values {
		n.Primary.run(t, "zone-set", zone, name, "60", "TXT", `"`+value+`"`)
	}
	n.Primary.run(t, "zone-commit", zone)
}

// Transfer makes the secondary fetch every zone.
func (n *NameServers) Transfer(t testing.TB) {
	t.Helper()
	n.Secondary.run(t, "--blocking", "zone-retransfer")
}
