//go:build unix

package webserver

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/yakgate/yakgate/agent/commands"
	"github.com/yakgate/yakgate/test/testbed"
)

// CA is a running Pebble, with a DNS server in which every name is 127.0.0.1.
type CA struct {
	// SSL is the agent's settings: the directory, the roots and a DNS hook.
	SSL commands.SSL
	// Roots verifies the certificates that the CA issues.
	Roots *x509.CertPool
	// DNSAddr is the DNS server's address.
	DNSAddr string
	// HookLog is a file with a line of arguments for each run of the DNS hook.
	HookLog string
	Process *testbed.Process
}

// StartCA runs a CA that checks HTTP-01 at this server, and whose certificates
// last for life.
func (s *Server) StartCA(t testing.TB, life time.Duration) *CA {
	t.Helper()
	pebble, dns, curl := testbed.Program(t, "pebble"), testbed.Program(t, "pebble-challtestsrv"), testbed.Program(t, "curl")
	dir := t.TempDir()
	file := func(name string) string { return filepath.Join(dir, name) }
	acmeAddr, adminAddr, dnsAdminAddr := testbed.FreeAddr(t), testbed.FreeAddr(t), testbed.FreeAddr(t)
	certFile, keyFile := testbed.SelfSigned(t) // for Pebble's own listeners
	ca := &CA{DNSAddr: testbed.FreeAddr(t), HookLog: file("hook.log"), Roots: x509.NewCertPool(), SSL: commands.SSL{
		DirectoryURL: "https://" + acmeAddr + "/dir", CARoots: []string{certFile, file("root.pem")}, DNSHook: file("hook"),
	}}
	dnsServer := testbed.Start(t, dns, "-dns01", ca.DNSAddr, "-management", dnsAdminAddr, "-http01", "", "-https01", "", "-tlsalpn01", "", "-defaultIPv6", "")
	WriteFile(t, file("pebble.json"), fmt.Sprintf(`{"pebble": {"listenAddress": %q, "managementListenAddress": %q, "certificate": %q, "privateKey": %q,
		"httpPort": %d, "tlsPort": %d, "certificateValidityPeriod": %d, "domainBlocklist": ["blocked.test"]}}`,
		acmeAddr, adminAddr, certFile, keyFile, s.Sites.HTTPPort, s.Sites.HTTPSPort, int(life.Seconds())))
	cmd := exec.CommandContext(t.Context(), pebble, "-config", file("pebble.json"), "-dnsserver", ca.DNSAddr)
	cmd.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0", "PEBBLE_AUTHZREUSE=0"}
	ca.Process = testbed.StartCmd(t, cmd)
	WriteFile(t, ca.SSL.DNSHook, fmt.Sprintf(`#!/bin/sh
echo "$@" >>'%s'
if [ "$1" = present ]; then action=set-txt; else action=clear-txt; fi
exec %s -qfsS --noproxy '*' -d "{\"host\": \"$2\", \"value\": \"$3\"}" http://%s/$action
`, ca.HookLog, curl, dnsAdminAddr))
	check(t, os.Chmod(ca.SSL.DNSHook, 0o700)) //nolint:gosec // It is a program.
	dnsServer.AwaitPort(dnsAdminAddr)
	dnsServer.AwaitPort(ca.DNSAddr)
	ca.Process.AwaitPort(adminAddr)
	ca.Process.AwaitPort(acmeAddr)
	certPEM, err := os.ReadFile(certFile)
	check(t, err)
	config := &tls.Config{RootCAs: x509.NewCertPool(), MinVersion: tls.VersionTLS12}
	config.RootCAs.AppendCertsFromPEM(certPEM)
	transport := &http.Transport{DisableKeepAlives: true, TLSClientConfig: config}
	_, root, err := fetch(t.Context(), transport, "https://"+adminAddr+"/roots/0")
	if err != nil || !ca.Roots.AppendCertsFromPEM([]byte(root)) {
		t.Fatalf("Pebble's root: %q, %v", root, err)
	}
	WriteFile(t, file("root.pem"), root)
	return ca
}
