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

// The phases, in the order in which Rotate goes round them.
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

// Rotate writes the next generation, one phase on, and returns its phase. The
// caller first makes sure that every gateway has the present one.
func Rotate(dataDir string) (Phase, error) {
	g, err := load(dataDir)
	if err != nil {
		return "", err
	}
	rootKey, err := loadRootKey(dataDir, g)
	if err != nil {
		return "", err
	}
	c, trust := g.file, proto.CloneOf(g.trust)
	switch c.Phase {
	case Steady:
		next, err := addKeys(trust, g.root, rootKey)
		if err != nil {
			return "", err
		}
		c.Phase, c.Next = Prepared, &next
	case Prepared:
		c.Phase, c.Active, c.Next = Activated, *c.Next, nil
		slices.Reverse(trust.IssuingCas)
		slices.Reverse(trust.CommandKeys)
	case Activated:
		c.Phase, c.RetiredCAs = Steady, append(c.RetiredCAs, trust.IssuingCas[1])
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

// publish installs a generation. Two runs at once must not hand out different
// keys under one number, so the first to link its file under that number decides
// what the generation is. That also finishes a run that was cut short.
func publish(dataDir string, version uint64, text []byte) error {
	path := credentialsPath(dataDir)
	temporary, err := writeBeside(path, text)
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
