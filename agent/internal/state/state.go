// Package state keeps an agent's keys in its folder.
//
// The identity key is written before it is first used and is never replaced. Every
// file is replaced whole or not at all, so a crash or a full disk leaves the last
// good one.
package state

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/signing"
)

const (
	format          = 1
	identityFile    = "identity.json"
	credentialsFile = "credentials.json"
	lockFile        = "lock"
	journalFile     = "journal.db"
)

// Identity is the agent's identity key and its installation's pin. Neither changes when a certificate is renewed.
type Identity struct {
	Key ed25519.PrivateKey
	Pin signing.Pin
}

type identityJSON struct {
	Format int    `json:"format"`
	Seed   []byte `json:"identity_key"`
	Pin    []byte `json:"pin"`
}

// Folder is a state folder. Reading it needs no lock.
type Folder string

// JournalPath is where the agent's own journal lives.
func (f Folder) JournalPath() string { return f.path(journalFile) }

// SupervisorsPath is the folder in which each supervised job has a folder while it runs.
func (f Folder) SupervisorsPath() string { return f.path("running") }

func (f Folder) path(name string) string { return filepath.Join(string(f), name) }

// Lock creates the folder if need be, and keeps any other agent out until unlock.
func (f Folder) Lock() (unlock func(), err error) {
	if err := os.MkdirAll(string(f), 0o700); err != nil {
		return nil, f.unusable(err)
	}
	file, err := os.OpenFile(f.path(lockFile), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, f.unusable(err)
	}
	if taken, err := tryLock(file); taken || err != nil {
		_ = file.Close()
		if err != nil {
			return nil, f.unusable(err)
		}
		return nil, fault.New(fault.Conflict,
			"another agent is running on the state folder %s; stop it, or give this one its own folder", f)
	}
	// The mode of a shared folder, which has the sticky bit, is left alone. The agent's files are private anyway.
	info, err := os.Stat(string(f))
	if err == nil && info.Mode().Perm() != 0o700 && info.Mode()&fs.ModeSticky == 0 {
		_ = os.Chmod(string(f), 0o700) //nolint:gosec // a folder needs its x bit
	}
	return func() {
		unlockFile(file)
		_ = file.Close()
	}, nil
}

func (f Folder) unusable(err error) error {
	return fault.Retry(fault.Unavailable,
		"cannot write to the state folder %s: %w; check its permissions and the disk's free space", f, err)
}

// Identity reads the identity. It is nil if there is none yet.
func (f Folder) Identity() (*Identity, error) {
	var stored identityJSON
	if found, err := readJSON(f, identityFile, &stored); !found || err != nil {
		return nil, err
	}
	if len(stored.Seed) != ed25519.SeedSize || len(stored.Pin) != len(signing.Pin{}) {
		return nil, f.damaged(identityFile, errors.New("a key has the wrong size"))
	}
	return &Identity{Key: ed25519.NewKeyFromSeed(stored.Seed), Pin: signing.Pin(stored.Pin)}, nil
}

// NewIdentity returns a new key for the installation with a pin.
func NewIdentity(pin signing.Pin) *Identity {
	seed := make([]byte, ed25519.SeedSize)
	_, _ = rand.Read(seed) // never fails
	return &Identity{Key: ed25519.NewKeyFromSeed(seed), Pin: pin}
}

// SaveIdentity writes the identity.
func (f Folder) SaveIdentity(id *Identity) error {
	return writeJSON(f, identityFile, identityJSON{Format: format, Seed: id.Key.Seed(), Pin: id.Pin[:]})
}

func (f Folder) damaged(name string, cause error) error {
	return fault.New(fault.InvalidArgs,
		"%s is damaged: %w; restore it from a backup, or empty the folder and enrol again with a new token", f.path(name), cause)
}

type document interface {
	identityJSON | credentialsJSON
}

func readJSON[T document](f Folder, name string, into *T) (found bool, err error) {
	data, err := os.ReadFile(f.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, fault.New(fault.Unavailable,
			"cannot read the agent's state: %w; run as the user who owns the folder", err)
	}
	data = bytes.TrimPrefix(data, []byte("\uFEFF"))
	var head struct {
		Format int `json:"format"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return false, f.damaged(name, err)
	}
	if head.Format > format {
		return false, fault.New(fault.UnsupportedVersion,
			"%s has format %d, and this agent reads up to %d; run a newer agent", f.path(name), head.Format, format)
	}
	if err := json.Unmarshal(data, into); err != nil {
		return false, f.damaged(name, err)
	}
	return true, nil
}

func writeJSON[T document](f Folder, name string, value T) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	draft := f.path(name + ".new")
	file, err := os.OpenFile(draft, os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return f.unusable(err)
	}
	_, err = file.Write(append(data, '\n'))
	err = errors.Join(err, file.Sync(), file.Close())
	if err == nil {
		err = os.Rename(draft, f.path(name))
	}
	if err != nil {
		_ = os.Remove(draft)
		return f.unusable(err)
	}
	if err := syncFolder(string(f)); err != nil {
		return f.unusable(err)
	}
	return nil
}
