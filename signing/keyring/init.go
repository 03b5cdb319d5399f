package keyring

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

const (
	// stagingDir holds a complete root/ and credentials/ until Init moves them into the data folder.
	stagingDir = ".new-keys"
	// rootYears outlasts any installation: every agent has pinned the root.
	rootYears = 100
)

// Init creates root/ and credentials/, unless credentials/ exists. It completes an earlier Init that was
// interrupted, and overwrites nothing.
func Init(dataDir string) (created bool, err error) {
	in := func(names ...string) string { return filepath.Join(dataDir, filepath.Join(names...)) }
	// A concurrent Init moves root/ and then credentials/ out of stagingDir. The checks below follow the same
	// order, so they never mistake its progress for lost credentials.
	credentialsLost := exists(in(rootDir)) && !exists(in(stagingDir, credentialsDir))
	if exists(in(credentialsDir)) {
		return false, nil
	}
	if credentialsLost {
		return false, fault.New(fault.WrongState,
			"%s has root/ but no credentials/, and new ones would lock out every agent and API key; "+
				"copy credentials/ from another gateway or a backup, or move root/ away to start a new installation", dataDir)
	}
	if !exists(in(stagingDir, credentialsDir)) {
		err = stage(dataDir)
	}
	if err == nil {
		err = rename(in(stagingDir, rootDir), in(rootDir))
		if errors.Is(err, fs.ErrNotExist) {
			err = nil // moved already
		}
	}
	if err == nil {
		err = rename(in(stagingDir, credentialsDir), in(credentialsDir))
	}
	if !exists(in(credentialsDir)) {
		return false, fault.New(fault.Unavailable, "cannot create the keys in %s: %w", dataDir, err)
	}
	_ = os.RemoveAll(in(stagingDir)) // empty, or keys that lost a race and were never used
	return err == nil, nil
}

// stage creates stagingDir with all of its content atomically, unless a concurrent Init creates it first.
func stage(dataDir string) error {
	rootKey, text, err := newInstallation()
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(dataDir, stagingDir+"-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	for path, data := range map[string][]byte{filepath.Join(dir, rootDir, rootFile): rootKey, credentialsPath(dir): text} {
		if err := os.Mkdir(filepath.Dir(path), 0o700); err != nil {
			return err
		}
		if err := writeFile(path, data); err != nil {
			return err
		}
	}
	syncDir(dir)
	staged := filepath.Join(dataDir, stagingDir)
	_ = os.Remove(staged) // only if it is empty
	if err := rename(dir, staged); err != nil && !exists(staged) {
		return err
	}
	return nil
}

func newInstallation() (rootKeyPEM, text []byte, err error) {
	root, rootKey, err := newCA("yakgate root", nil, nil)
	if err != nil {
		return nil, nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(rootKey)
	if err != nil {
		return nil, nil, err
	}
	c := credentials{Phase: Steady, Root: root.Raw, AuditKey: random(ed25519.SeedSize), Secret: random(secretBytes)}
	trust := &agentv1.TrustBundle{AuditKeys: [][]byte{signing.PublicKey(ed25519.NewKeyFromSeed(c.AuditKey))}}
	c.Active, err = addKeys(trust, root, rootKey)
	if err != nil {
		return nil, nil, err
	}
	text, err = c.encode(rootKey, trust)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), text, err
}

// addKeys makes an issuing CA and a command key, and lists them last in the bundle.
func addKeys(trust *agentv1.TrustBundle, root *x509.Certificate, rootKey crypto.Signer) (keyPair, error) {
	ca, key, err := newCA("yakgate issuing CA", root, rootKey)
	if err != nil {
		return keyPair{}, err
	}
	pair := keyPair{CommandKey: random(ed25519.SeedSize)}
	pair.IssuerKey, err = x509.MarshalPKCS8PrivateKey(key)
	trust.IssuingCas = append(trust.IssuingCas, ca.Raw)
	trust.CommandKeys = append(trust.CommandKeys, signing.PublicKey(ed25519.NewKeyFromSeed(pair.CommandKey)))
	return pair, err
}

// newCA makes a CA that root signs. If root is nil, it makes a self-signed root.
func newCA(name string, root *x509.Certificate, rootKey crypto.Signer) (*x509.Certificate, *ecdsa.PrivateKey, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	now := time.Now()
	template := &x509.Certificate{
		// The suffix tells CAs apart for verifiers that look them up by name.
		Subject:   pkix.Name{CommonName: name + " " + rand.Text()[:8]},
		NotBefore: now.AddDate(0, 0, -1), NotAfter: now.AddDate(rootYears, 0, 0),
		KeyUsage: x509.KeyUsageCertSign, IsCA: true, BasicConstraintsValid: true,
	}
	if root == nil {
		template.MaxPathLen = 1
		root, rootKey = template, key
	} else {
		template.MaxPathLenZero = true
		template.NotAfter = root.NotAfter
	}
	cert, err := create(template, root, key.Public(), rootKey)
	return cert, key, err
}

func random(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.Read(data) // never fails
	return data
}
