package backend

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/testbed"
)

func pemOf(der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

// selfSigned makes a certificate for localhost that ends in three days.
func selfSigned(t *testing.T) (certFile, keyFile string) {
	t.Helper()
	dir := t.TempDir()
	certFile, keyFile = filepath.Join(dir, "api.pem"), filepath.Join(dir, "api.key")
	if out, err := exec.Command(testbed.Program(t, "openssl"), "req", "-x509", "-nodes", "-days", "3", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
		"-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost", "-out", certFile, "-keyout", keyFile).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	return certFile, keyFile
}

func TestTheAPIServesAndRenewsTheOperatorsCertificate(t *testing.T) {
	t.Parallel()
	certFile, keyFile := selfSigned(t)
	nextCert, nextKey := selfSigned(t)
	own := harness.Flags("--api-cert-file", certFile, "--api-key-file", keyFile)
	g := harness.Start(t, own)
	g.Agent("web-1") // by admin.json, which still works

	profile, err := client.LoadProfile(g.Profile)
	check(t, err)
	first, err := os.ReadFile(certFile)
	check(t, err)
	next, err := os.ReadFile(nextCert)
	check(t, err)
	profile.Address, profile.CA = strings.Replace(g.APIAddr, "127.0.0.1", "localhost", 1), string(first)
	path := filepath.Join(t.TempDir(), "profile.json")
	check(t, profile.Save(path))
	if r := g.CLI("run", "PING", "--to", "web-1", "--profile", path); r.Code != 0 {
		t.Errorf("over gRPC: %+v", r)
	}
	want(t, "over REST", runPHP(t, g, filepath.Join(phpFolder(t), "ping.php"), path), "web-1: JOB_STATE_SUCCEEDED\n")

	if _, metrics := g.Ops("/metrics"); !strings.Contains(metrics, `yakgate_certificate_expiry_timestamp_seconds{kind="api"}`) {
		t.Error("its expiry is not measured")
	}
	if r := harness.Run(t, "yakgate", harness.Flags("doctor", "--data-dir", g.Dir, "--ops-listen", g.OpsAddr), own); r.Code != 1 || !strings.Contains(r.Stdout, "the api certificate expires") {
		t.Errorf("the doctor overlooks its expiry: %+v", r)
	}

	serves := func(certificate []byte) bool {
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(certificate)
		conn, err := (&tls.Dialer{Config: &tls.Config{RootCAs: roots, ServerName: "localhost"}}).DialContext(t.Context(), "tcp", g.APIAddr)
		return err == nil && conn.Close() == nil
	}
	check(t, os.Rename(nextCert, certFile))
	testbed.Eventually(t, "a complaint of the mismatch", func() bool { return strings.Contains(g.Log(), "belong together") })
	if !serves(first) {
		t.Error("half a renewal has taken the certificate away")
	}
	check(t, os.Rename(nextKey, keyFile))
	testbed.Eventually(t, "the new certificate", func() bool { return serves(next) })
}
