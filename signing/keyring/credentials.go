package keyring

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/signature"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

const (
	rootDir         = "root"
	rootFile        = "key.pem"
	credentialsDir  = "credentials"
	credentialsFile = "keyring.json"
	secretBytes     = 32
	byteOrderMark   = "\uFEFF"
)

// A file has firstFormat for as long as it has only one store secret. A gateway that reads only that format would
// ignore the other secrets, and so must refuse a file that has them.
const (
	firstFormat = 1
	format      = 2
)

// credentials is the content of keyring.json. Certificates are in DER, and Ed25519 keys are stored as their seeds.
type credentials struct {
	Format          int    `json:"format"`
	Phase           Phase  `json:"phase"`
	Root            []byte `json:"root"`
	Bundle          []byte `json:"bundle"`
	BundleSignature []byte `json:"bundle_signature"`
	// RetiredCAs issued certificates that can still be renewed.
	RetiredCAs [][]byte `json:"retired_cas,omitempty"`
	Active     keyPair  `json:"active"`
	// Next is set while a rotation is prepared.
	Next     *keyPair `json:"next,omitempty"`
	AuditKey []byte   `json:"audit_key"`
	// Secret is the store secret, from which the keys for MACs and for encryption are derived.
	Secret []byte `json:"secret"`
	// NextAuditKey and NextSecret are set while a rotation is prepared, and PreviousSecret while it is activated.
	// A rotation that v0.1.0 began has none of them, and replaces neither the audit key nor the store secret.
	NextAuditKey   []byte `json:"next_audit_key,omitempty"`
	NextSecret     []byte `json:"next_secret,omitempty"`
	PreviousSecret []byte `json:"previous_secret,omitempty"`
	// RetiredSecrets has the oldest first.
	RetiredSecrets []retiredSecret `json:"retired_secrets,omitempty"`
}

// retiredSecret is a former store secret. It is kept to restore backups and to recognise digests.
type retiredSecret struct {
	Secret []byte `json:"secret"`
	// Generation is the first that did not trust the secret.
	Generation uint64 `json:"generation"`
	// CommandKeys is how many retired command keys the bundle of that generation has.
	CommandKeys int `json:"command_keys"`
}

// keyPair is the two private keys that rotate together.
type keyPair struct {
	IssuerKey  []byte `json:"issuer_key"`
	CommandKey []byte `json:"command_key"`
}

func credentialsPath(dataDir string) string {
	return filepath.Join(dataDir, credentialsDir, credentialsFile)
}

// encode signs the next version of the bundle, and returns the file's text.
func (c credentials) encode(rootKey crypto.Signer, trust *agentv1.TrustBundle) ([]byte, error) {
	trust.Version++
	trust.IssuedAt = timestamppb.New(time.Now())
	bundle, err := proto.Marshal(trust)
	if err != nil {
		return nil, fmt.Errorf("encoding the trust bundle: %w", err)
	}
	c.Format = firstFormat
	if c.NextSecret != nil || c.PreviousSecret != nil || len(c.RetiredSecrets) > 0 {
		c.Format = format
	}
	c.Bundle = bundle
	c.BundleSignature, err = rootKey.Sign(rand.Reader, signature.BundleDigest(bundle), crypto.SHA256)
	if err != nil {
		return nil, fmt.Errorf("signing the trust bundle: %w", err)
	}
	text, err := json.MarshalIndent(c, "", "  ") //nolint:gosec // this file is where the secrets belong
	return append(text, '\n'), err
}

func load(dataDir string) (*generation, error) {
	path := credentialsPath(dataDir)
	text, err := readCredentials(path)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

func readCredentials(path string) ([]byte, error) {
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.New(fault.NotFound,
			"%s is missing; copy credentials/ from another gateway or a backup, or run `yakgate init` on a folder without credentials/", path)
	}
	if err != nil {
		return nil, fault.New(fault.Unavailable, "cannot read the credentials: %w", err)
	}
	return text, nil
}

func parse(path string, text []byte) (*generation, error) {
	g := &generation{text: text}
	// Unmarshal reads the remaining fields after one of the wrong type. So a newer format is recognised, whatever
	// else it has changed.
	err := json.Unmarshal(bytes.TrimPrefix(text, []byte(byteOrderMark)), &g.file)
	if g.file.Format > format {
		return nil, fault.New(fault.UnsupportedVersion, "%s has format %d, and this yakgate reads up to %d; upgrade it", path, g.file.Format, format)
	}
	if err != nil {
		err = errors.New("it is not the JSON that was written") // the decoder's message may quote a key
	} else {
		err = g.readKeys()
	}
	if err != nil {
		return nil, fault.New(fault.Internal, "%s is damaged (%w); copy it from another gateway or a backup", path, err)
	}
	return g, nil
}

// readKeys parses the certificates and keys in g.file, and checks that they agree with each other.
func (g *generation) readKeys() (err error) {
	g.root, err = x509.ParseCertificate(g.file.Root)
	if err != nil {
		return err
	}
	g.pin = signing.PinOf(g.root)
	g.bundle = &agentv1.SignedBundle{Bundle: g.file.Bundle, Signature: g.file.BundleSignature}
	g.trust, err = signing.OpenBundle(g.bundle, g.root)
	if err != nil {
		return err
	}
	cas := g.trust.GetIssuingCas()
	n, known := g.file.Phase.trustedKeys()
	hasNext := g.file.Next != nil
	if !known || len(cas) != n || len(g.trust.GetCommandKeys()) != n || hasNext != (g.file.Phase == Prepared) {
		return errors.New("its keys do not fit its phase")
	}
	g.clientCAs = x509.NewCertPool()
	for i, der := range slices.Concat(cas, g.file.RetiredCAs) {
		ca, err := x509.ParseCertificate(der)
		if err == nil {
			err = ca.CheckSignatureFrom(g.root)
		}
		if err != nil {
			return err
		}
		g.everyCA = append(g.everyCA, ca)
		if i < len(cas) {
			g.clientCAs.AddCert(ca)
		}
	}
	g.issuer = g.everyCA[0]
	return g.readPrivateKeys()
}

func (g *generation) readPrivateKeys() (err error) {
	if g.file.Next != nil {
		if _, _, err := g.file.Next.open(g.everyCA[1], g.trust.GetCommandKeys()[1]); err != nil {
			return err
		}
	}
	g.issuerKey, g.command, err = g.file.Active.open(g.issuer, g.trust.GetCommandKeys()[0])
	if err != nil {
		return err
	}
	if err := g.readSecrets(); err != nil {
		return err
	}
	g.audit, err = g.openAuditKey(g.file.AuditKey, 0)
	if err == nil && g.file.NextSecret != nil {
		_, err = g.openAuditKey(g.file.NextAuditKey, 1)
	}
	return err
}

// openAuditKey parses an audit key, and checks it against the bundle's key at a position.
func (g *generation) openAuditKey(seed []byte, position int) (ed25519.PrivateKey, error) {
	if len(seed) != ed25519.SeedSize {
		return nil, errors.New("a key has the wrong size")
	}
	key := ed25519.NewKeyFromSeed(seed)
	if !bytes.Equal(signing.PublicKey(key), g.trust.GetAuditKeys()[position]) {
		return nil, errors.New("the audit key is not the bundle's")
	}
	return key, nil
}

// open parses the keys, and checks them against their public halves.
func (p keyPair) open(ca *x509.Certificate, commandKey []byte) (crypto.Signer, ed25519.PrivateKey, error) {
	issuer, ok := keyOf(ca, p.IssuerKey)
	if !ok || len(p.CommandKey) != ed25519.SeedSize {
		return nil, nil, errors.New("a private key is not the bundle's")
	}
	command := ed25519.NewKeyFromSeed(p.CommandKey)
	if !bytes.Equal(signing.PublicKey(command), commandKey) {
		return nil, nil, errors.New("a command key is not the bundle's")
	}
	return issuer, command, nil
}

// keyOf parses a PKCS #8 key, and reports whether it is the certificate's.
func keyOf(cert *x509.Certificate, der []byte) (*ecdsa.PrivateKey, bool) {
	parsed, err := x509.ParsePKCS8PrivateKey(der)
	key, ok := parsed.(*ecdsa.PrivateKey)
	return key, err == nil && ok && key.PublicKey.Equal(cert.PublicKey)
}
