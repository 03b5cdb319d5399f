package keyring

import (
	"crypto"
	"crypto/ed25519"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
	"github.com/yakgate/yakgate/signing"
)

// Phase is how far a rotation of the issuing CA, the command key, the audit key and the store secret has come.
type Phase string

// Rotate cycles through the phases in this order.
const (
	// Steady has one key of each kind. Any earlier ones are retired.
	Steady Phase = "steady"
	// Prepared trusts the new keys, while the old ones sign.
	Prepared Phase = "prepared"
	// Activated signs with the new keys, and still trusts the old ones.
	Activated Phase = "activated"
)

func (p Phase) trustedKeys() (n int, known bool) {
	if p == Steady {
		return 1, true
	}
	return 2, p == Prepared || p == Activated
}

// Rotate writes the generation that follows the generation from, loads it, and returns its phase. The caller must first
// make sure that every gateway has loaded from. Before the old keys are retired, it must also have moved the store's
// records to the new ones. Only that step uses sealed, which has for each partition of the audit log the last event
// that the old audit key may have signed.
func (k *Keyring) Rotate(from uint64, sealed []uint64) (Phase, error) {
	g := k.current.Load()
	if g.trust.GetVersion() != from {
		return "", errConcurrentRotation()
	}
	rootKey, err := loadRootKey(k.dataDir, g)
	if err != nil {
		return "", err
	}
	c := g.file
	trust := proto.CloneOf(g.trust)
	switch c.Phase {
	case Steady:
		next, err := addKeys(trust, g.root, rootKey)
		if err != nil {
			return "", err
		}
		c.prepare(trust, next)
	case Prepared:
		c.activate(trust)
	case Activated:
		c.retire(trust, sealed)
	}
	text, err := c.encode(rootKey, trust)
	if err != nil {
		return "", err
	}
	if err := publish(k.dataDir, trust.GetVersion(), text); err != nil {
		return "", fmt.Errorf("writing generation %d of the credentials: %w", trust.GetVersion(), err)
	}
	_, err = k.Reload()
	return c.Phase, err
}

func (c *credentials) prepare(trust *agentv1.TrustBundle, next keyPair) {
	c.Phase = Prepared
	c.Next = &next
	c.NextSecret = random(secretBytes)
	c.NextAuditKey = random(ed25519.SeedSize)
	trust.AuditKeys = slices.Insert(trust.AuditKeys, 1, signing.PublicKey(ed25519.NewKeyFromSeed(c.NextAuditKey)))
}

func (c *credentials) activate(trust *agentv1.TrustBundle) {
	c.Phase = Activated
	c.Active, c.Next = *c.Next, nil
	slices.Reverse(trust.IssuingCas)
	slices.Reverse(trust.CommandKeys)
	if c.NextSecret == nil {
		return
	}
	c.PreviousSecret = c.Secret
	c.Secret, c.NextSecret = c.NextSecret, nil
	c.AuditKey, c.NextAuditKey = c.NextAuditKey, nil
	slices.Reverse(trust.AuditKeys[:2])
}

func (c *credentials) retire(trust *agentv1.TrustBundle, sealed []uint64) {
	c.Phase = Steady
	c.RetiredCAs = append(slices.Clip(c.RetiredCAs), trust.IssuingCas[1])
	trust.RetiredCommandKeys = append(trust.RetiredCommandKeys, trust.CommandKeys[1])
	trust.IssuingCas = trust.IssuingCas[:1]
	trust.CommandKeys = trust.CommandKeys[:1]
	if c.PreviousSecret == nil {
		return
	}
	c.RetiredSecrets = append(slices.Clip(c.RetiredSecrets), retiredSecret{
		Secret: c.PreviousSecret, Generation: trust.GetVersion() + 1, CommandKeys: len(trust.RetiredCommandKeys),
	})
	c.PreviousSecret = nil
	trust.RetiredAuditKeys = append(trust.RetiredAuditKeys, &agentv1.RetiredAuditKey{
		Key: trust.AuditKeys[1], RetiredAt: timestamppb.Now(), Sealed: sealed,
	})
}

// publish installs a generation. Two concurrent rotations must not publish different keys under one version. So
// each tries to hard-link its file to a name that contains the version, and whichever file has that name is
// installed. This also completes a rotation that was interrupted after making the link.
func publish(dataDir string, version uint64, text []byte) error {
	path := credentialsPath(dataDir)
	temporary, err := writeTemporary(path, text)
	if err != nil {
		return err
	}
	defer os.Remove(temporary)
	claim := filepath.Join(filepath.Dir(path), fmt.Sprintf(".generation-%d", version))
	if err := os.Link(temporary, claim); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	g, err := load(dataDir)
	if err != nil {
		return err
	}
	if g.trust.GetVersion() < version {
		if err := rename(claim, path); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	_ = os.Remove(claim)
	return errConcurrentRotation()
}

func errConcurrentRotation() error {
	return fault.New(fault.Conflict, "another rotation is running on this folder; let it finish")
}

func loadRootKey(dataDir string, g *generation) (crypto.Signer, error) {
	path := filepath.Join(dataDir, rootDir, rootFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.New(fault.WrongState, "the root key is offline: %s is missing; bring root/ back for the rotation, or rotate where it is", path)
	}
	if err != nil {
		return nil, fault.New(fault.Unavailable, "cannot read the root key: %w", err)
	}
	if block, _ := pem.Decode([]byte(strings.TrimPrefix(string(text), byteOrderMark))); block != nil {
		if key, ok := keyOf(g.root, block.Bytes); ok {
			return key, nil
		}
	}
	return nil, fault.New(fault.WrongState, "%s is damaged, or another installation's; bring the root/ that was made with these credentials", path)
}
