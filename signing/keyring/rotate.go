package keyring

import (
	"crypto"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// Phase is how far a rotation of the issuing CA and the command key has come.
type Phase string

// Rotate cycles through the phases in this order.
const (
	// Steady has one CA and one command key. Any earlier ones are retired.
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

// Rotate advances the rotation by one phase, writes the result as the next generation, and returns the new phase.
// The caller must first make sure that every gateway has loaded the current generation.
func Rotate(dataDir string) (Phase, error) {
	g, err := load(dataDir)
	if err != nil {
		return "", err
	}
	rootKey, err := loadRootKey(dataDir, g)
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
		c.Phase = Prepared
		c.Next = &next
	case Prepared:
		c.Phase = Activated
		c.Active, c.Next = *c.Next, nil
		slices.Reverse(trust.IssuingCas)
		slices.Reverse(trust.CommandKeys)
	case Activated:
		c.Phase = Steady
		c.RetiredCAs = append(c.RetiredCAs, trust.IssuingCas[1])
		trust.RetiredCommandKeys = append(trust.RetiredCommandKeys, trust.CommandKeys[1])
		trust.IssuingCas, trust.CommandKeys = trust.IssuingCas[:1], trust.CommandKeys[:1]
	}
	text, err := c.encode(rootKey, trust)
	if err != nil {
		return "", err
	}
	if err := publish(dataDir, trust.GetVersion(), text); err != nil {
		return "", fmt.Errorf("writing generation %d of the credentials: %w", trust.GetVersion(), err)
	}
	return c.Phase, nil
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
