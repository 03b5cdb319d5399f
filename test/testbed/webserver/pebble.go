//go:build unix

package webserver

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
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
	// Client trusts the CA's own listeners.
	Client *http.Client

	adminURL string
}

// CAConfig says which CA to run.
type CAConfig struct {
	// Life is how long its certificates last.
	Life time.Duration
	// RenewalInfo picks the Pebble that is pinned in tools/. Debian's has no renewal information.
	RenewalInfo bool
	// ExternalAccounts, if set, makes it require a binding to one of them. It maps a key's ID to the key in base64url.
	ExternalAccounts map[string]string
	// DNSAddr, if set, is where it looks names up, in place of its own DNS server.
	DNSAddr string
}

// StartCA runs a CA that checks HTTP-01 at this server, and whose certificates
// last for life.
func (s *Server) StartCA(t testing.TB, life time.Duration) *CA {
	t.Helper()
	return s.StartCAWith(t, CAConfig{Life: life})
}

// StartCAWith runs a CA that checks HTTP-01 at this server.
func (s *Server) StartCAWith(t testing.TB, c CAConfig) *CA {
	t.Helper()
	program := "pebble"
	if c.RenewalInfo {
		program = "pebble-current"
	}
	pebble, dns, curl := testbed.Program(t, program), testbed.Program(t, "pebble-challtestsrv"), testbed.Program(t, "curl")
	dir := t.TempDir()
	file := func(name string) string { return filepath.Join(dir, name) }
	acmeAddr, adminAddr, dnsAdminAddr := testbed.FreeAddr(t), testbed.FreeAddr(t), testbed.FreeAddr(t)
	certFile, keyFile := testbed.SelfSigned(t) // for Pebble's own listeners
	ca := &CA{DNSAddr: testbed.FreeAddr(t), HookLog: file("hook.log"), Roots: x509.NewCertPool(), SSL: commands.SSL{
		DirectoryURL: "https://" + acmeAddr + "/dir", CARoots: []string{certFile, file("root.pem")}, DNSHook: file("hook"),
	}}
	ca.SSL.DNSResolvers = []string{cmp.Or(c.DNSAddr, ca.DNSAddr)}
	ca.adminURL = "https://" + adminAddr
	externalAccounts, err := json.Marshal(c.ExternalAccounts)
	check(t, err)
	dnsServer := testbed.Start(t, dns, "-dns01", ca.DNSAddr, "-management", dnsAdminAddr, "-http01", "", "-https01", "", "-tlsalpn01", "", "-defaultIPv6", "")
	WriteFile(t, file("pebble.json"), fmt.Sprintf(`{"pebble": {"listenAddress": %q, "managementListenAddress": %q, "certificate": %q, "privateKey": %q,
		"httpPort": %d, "tlsPort": %d, "certificateValidityPeriod": %d, "domainBlocklist": ["blocked.test"],
		"profiles": {"default": {"validityPeriod": %[7]d}}, "keyAlgorithm": "ecdsa",
		"externalAccountBindingRequired": %t, "externalAccountMACKeys": %s}}`,
		acmeAddr, adminAddr, certFile, keyFile, s.Sites.HTTPPort, s.Sites.HTTPSPort, int(c.Life.Seconds()),
		c.ExternalAccounts != nil, externalAccounts))
	cmd := exec.CommandContext(t.Context(), pebble, "-config", file("pebble.json"), "-dnsserver", ca.SSL.DNSResolvers[0])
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
	ca.Client = &http.Client{Transport: transport, Timeout: testbed.Timeout}
	_, root, err := fetch(t.Context(), transport, ca.adminURL+"/roots/0")
	if err != nil || !ca.Roots.AppendCertsFromPEM([]byte(root)) {
		t.Fatalf("Pebble's root: %q, %v", root, err)
	}
	WriteFile(t, file("root.pem"), root)
	return ca
}

// Accounts is how many accounts the CA has made.
func (ca *CA) Accounts() int { return strings.Count(ca.Process.Log(), " accounts in memory") }

// Issued is how many certificates the CA has signed.
func (ca *CA) Issued() int { return strings.Count(ca.Process.Log(), "Issued certificate serial") }

// CertificateStatus is what the CA knows of a certificate.
type CertificateStatus struct {
	// Status is "Valid" or "Revoked".
	Status      string
	Reason      int
	Certificate string
}

// Status looks a certificate up by its serial, in hex.
func (ca *CA) Status(t testing.TB, serial string) (status CertificateStatus) {
	t.Helper()
	response, err := ca.Client.Get(ca.adminURL + "/cert-status-by-serial/" + serial)
	check(t, err)
	defer response.Body.Close()
	check(t, json.NewDecoder(response.Body).Decode(&status))
	return status
}

// SuggestWindow sets the window in which the CA suggests that a certificate be renewed.
func (ca *CA) SuggestWindow(t testing.TB, serial string, start, end time.Time) {
	t.Helper()
	request, err := json.Marshal(map[string]string{
		"Certificate": ca.Status(t, serial).Certificate,
		"ARIResponse": fmt.Sprintf(`{"suggestedWindow": {"start": %q, "end": %q}}`, start.Format(time.RFC3339), end.Format(time.RFC3339)),
	})
	check(t, err)
	response, err := ca.Client.Post(ca.adminURL+"/set-renewal-info/", "application/json", bytes.NewReader(request))
	check(t, err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Fatalf("setting the window: %s", response.Status)
	}
}
