// Package keyring holds a gateway's private keys, and issues its certificates.
//
// A data folder has two folders of keys. Only Init and Rotate use root/, so it can be kept offline. Every gateway
// has a copy of credentials/. The credentials are one file that is replaced atomically, and each version of that
// file is a generation. A Keyring never goes back to an earlier generation.
//
// This package is not a public API, and carries no promise.
package keyring

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// Keyring is safe for concurrent use. Callers must not change what it returns.
type Keyring struct {
	dataDir string
	hosts   []string
	current atomic.Pointer[generation]

	mu         sync.Mutex // guards server and lastSerial, and is held to change current
	server     *tls.Certificate
	lastSerial *big.Int
}

// generation is a credentials file, checked and parsed. It never changes.
type generation struct {
	file      credentials
	text      []byte
	root      *x509.Certificate
	pin       signing.Pin
	bundle    *agentv1.SignedBundle
	trust     *agentv1.TrustBundle
	issuer    *x509.Certificate
	issuerKey crypto.Signer
	clientCAs *x509.CertPool
	everyCA   []*x509.Certificate // the retired ones too
	command   ed25519.PrivateKey
	audit     ed25519.PrivateKey
	// secrets has every store secret, the oldest first. The first refused of them are not trusted.
	secrets []*storeSecret
	refused int
	// secret is the one of them under which this generation writes.
	secret *storeSecret
}

// Open loads the credentials. The gateway's certificate will cover hosts, and also those that SaveHosts recorded.
func Open(dataDir string, hosts []string) (*Keyring, error) {
	g, err := load(dataDir)
	if err != nil {
		return nil, err
	}
	allHosts, err := withSavedHosts(dataDir, hosts)
	if err != nil {
		return nil, err
	}
	k := &Keyring{dataDir: dataDir, hosts: allHosts, lastSerial: new(big.Int)}
	k.current.Store(g)
	return k, nil
}

// Reload switches to a newer generation, if there is one on disk. After an error the Keyring keeps its current one.
func (k *Keyring) Reload() (changed bool, err error) {
	path := credentialsPath(k.dataDir)
	text, err := readCredentials(path)
	if err != nil || bytes.Equal(text, k.current.Load().text) {
		return false, err
	}
	g, err := parse(path, text)
	if err != nil {
		return false, err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	switch old := k.current.Load(); {
	case g.pin != old.pin || !bytes.Equal(g.secrets[0].macKey, old.secrets[0].macKey):
		return false, fault.New(fault.WrongState, "%s now belongs to another installation; put this one's back", path)
	case g.trust.GetVersion() < old.trust.GetVersion():
		return false, fault.New(fault.WrongState, "%s went back from generation %d to %d; copy the newest from where root/ is",
			path, old.trust.GetVersion(), g.trust.GetVersion())
	case g.trust.GetVersion() == old.trust.GetVersion():
		return false, nil
	}
	k.current.Store(g)
	k.server = nil
	return true, nil
}

// AsOf returns a Keyring that also trusts the store secrets and command keys that have been retired since a
// generation, and reports whether there are any. It is for restoring a backup that was made in that generation.
func (k *Keyring) AsOf(generation uint64) (_ *Keyring, trustsRetired bool) {
	g := *k.current.Load()
	for g.refused > 0 && g.file.RetiredSecrets[g.refused-1].Generation > generation {
		g.refused--
	}
	earlier := &Keyring{dataDir: k.dataDir, hosts: k.hosts, lastSerial: new(big.Int)}
	earlier.current.Store(&g)
	return earlier, g.refused < len(g.file.RetiredSecrets)
}

// Pin identifies the installation.
func (k *Keyring) Pin() signing.Pin { return k.current.Load().pin }

// Root is the certificate that every chain leads to.
func (k *Keyring) Root() *x509.Certificate { return k.current.Load().root }

// RootPEM is Root for a client's configuration.
func (k *Keyring) RootPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: k.Root().Raw})
}

// Bundle is the trust bundle as agents get it.
func (k *Keyring) Bundle() *agentv1.SignedBundle { return k.current.Load().bundle }

// Trust is the content of Bundle. The active CA and command key come first.
func (k *Keyring) Trust() *agentv1.TrustBundle { return k.current.Load().trust }

// Generation counts from 1, and grows with each phase of a rotation. It is also
// the bundle's version.
func (k *Keyring) Generation() uint64 { return k.Trust().GetVersion() }

// Phase says how far a rotation has come.
func (k *Keyring) Phase() Phase { return k.current.Load().file.Phase }

// CommandKey signs orders and the gateway's envelopes.
func (k *Keyring) CommandKey() crypto.Signer { return k.current.Load().command }

// AuditKey signs checkpoints of the audit log.
func (k *Keyring) AuditKey() crypto.Signer { return k.current.Load().audit }

// ClientCAs holds the CAs whose agents may connect.
func (k *Keyring) ClientCAs() *x509.CertPool { return k.current.Load().clientCAs }

// SignWithActiveKey returns the order with a signature by the active command key, so that a waiting job survives a rotation.
// An order that already claims such a signature is returned unverified, because the agent verifies it. Any other
// order must be signed by a command key that is trusted.
//
// A rotation signs the stored orders again before it retires their key. One that v0.1.0 began did not, so the keys
// that such rotations retired stay trusted here until the first store secret is retired.
func (k *Keyring) SignWithActiveKey(order *agentv1.SignedOrder) (*agentv1.SignedOrder, error) {
	g := k.current.Load()
	for _, s := range order.GetSignatures() {
		if bytes.Equal(s.GetPublicKey(), g.trust.GetCommandKeys()[0]) {
			return order, nil
		}
	}
	retired := g.trust.GetRetiredCommandKeys()
	if g.refused > 0 {
		retired = retired[g.file.RetiredSecrets[g.refused-1].CommandKeys:]
	}
	if _, err := signing.OpenOrder(order, slices.Concat(g.trust.GetCommandKeys(), retired)...); err != nil {
		return nil, err
	}
	return signature.Countersign(g.command, order)
}
