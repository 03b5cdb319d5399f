package gateway

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/signing/keyring"
)

// Init creates a data folder's keys, unless it has them, and remembers more names
// for the gateway's certificate.
func Init(dataDir string, hosts []string) (created bool, err error) {
	if err := keyring.CheckHosts(hosts); err != nil {
		return false, err
	}
	if created, err = keyring.Init(dataDir); err == nil && len(hosts) > 0 {
		err = keyring.SaveHosts(dataDir, hosts)
	}
	return created, err
}

func (c *Config) hasCredentials() bool {
	_, err := os.Stat(filepath.Join(c.DataDir, "credentials"))
	return !errors.Is(err, fs.ErrNotExist)
}

// lockDataDir keeps a second process out, whichever store the two use. bbolt has
// a file lock for every platform, so the lock is a database that holds nothing.
func (c *Config) lockDataDir() (unlock func() error, err error) {
	if err := os.MkdirAll(c.DataDir, 0o700); err != nil {
		return nil, fault.New(fault.Unavailable, "cannot create the data folder: %w; choose another with --data-dir", err)
	}
	db, err := bbolt.Open(filepath.Join(c.DataDir, "lock"), 0o600, &bbolt.Options{Timeout: time.Millisecond})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fault.New(fault.Conflict, "another yakgate process is using the data folder %s; stop it, or give this one a folder of its own", c.DataDir)
	}
	if err != nil {
		return nil, fault.New(fault.Unavailable, "cannot lock the data folder %s: %w; it must be writable, on a disk with room", c.DataDir, err)
	}
	return db.Close, nil
}

// ProfilePath is that of the owner's profile.
func (s *Server) ProfilePath() string { return filepath.Join(s.config.DataDir, "admin.json") }

// writeProfile keeps admin.json true: the address may have changed, and a new store
// does not know the old key. A key that was revoked stays revoked, and the owner
// gets a new one by deleting the file.
func (s *Server) writeProfile(ctx context.Context, freshStore bool) error {
	old, err := client.LoadProfile(s.ProfilePath())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	profile := client.Profile{Address: reachable(s.apiListener.Addr()), CA: string(s.keys.RootPEM()), APIKey: old.APIKey}
	if profile.APIKey == "" || freshStore {
		if profile.APIKey, err = s.access.Bootstrap(ctx); err != nil {
			return err
		}
	}
	// curl and its like want the CA in a file of its own.
	caPath := filepath.Join(s.config.DataDir, "ca.pem")
	if saved, _ := os.ReadFile(caPath); string(saved) != profile.CA {
		if err := os.WriteFile(caPath, []byte(profile.CA), 0o644); err != nil { //nolint:gosec // it is public
			s.config.Logger.Warn("cannot write the CA's certificate; admin.json has it too", "error", err)
		}
	}
	if profile == old {
		return nil
	}
	return profile.Save(s.ProfilePath())
}

// reachable is where this machine finds one of its own listeners.
func reachable(addr net.Addr) string {
	host, port, _ := net.SplitHostPort(addr.String())
	if net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	return net.JoinHostPort(host, port)
}
