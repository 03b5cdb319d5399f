package operator

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/internal/cli"
)

const adminProfile = "admin.json"

// ErrNoProfile is wrapped by the error of a command that has no profile to use.
var ErrNoProfile = errors.New("no gateway to talk to")

// Profile returns the first of these profiles: the one that --profile or its variable names, that of a running
// `yakgate dev`, and the user's own. The development gateway comes before the user's own profile, so that the
// commands which `yakgate dev` suggests cannot reach a real fleet.
func (s *Session) Profile() (client.Profile, error) {
	if path := cmp.Or(s.profile, getenv(ProfileVariable)); path != "" {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			path = filepath.Join(path, adminProfile)
		}
		return client.LoadProfile(path)
	}
	if profile, ok := devProfile(); ok {
		return profile, nil
	}
	if dir, err := os.UserConfigDir(); err == nil {
		profile, err := client.LoadProfile(filepath.Join(dir, "yakgate", "profile.json"))
		if !errors.Is(err, fs.ErrNotExist) {
			return profile, err
		}
	}
	return client.Profile{}, cli.Usage("%w: give --profile FILE or set %s (`yakgate serve` writes %s in its data folder), or start `yakgate dev`",
		ErrNoProfile, ProfileVariable, adminProfile)
}

// devFolder holds a small file for each running `yakgate dev`, with the path of
// its profile.
func devFolder() (string, error) {
	dir, err := os.UserCacheDir()
	return filepath.Join(dir, "yakgate", "dev"), err
}

// RegisterDev lets this user's commands find a development gateway with no flags, until unregister is called.
func RegisterDev(profilePath string) (unregister func(), err error) {
	dir, err := devFolder()
	if err != nil {
		return nil, err
	}
	profilePath, err = filepath.Abs(profilePath)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	sum := sha256.Sum256([]byte(profilePath))
	pointer := filepath.Join(dir, hex.EncodeToString(sum[:8]))
	return func() { _ = os.Remove(pointer) }, os.WriteFile(pointer, []byte(profilePath), 0o600)
}

// devProfile returns the profile of the newest development gateway that is listening. It has to check, because a
// gateway that was killed leaves its file behind.
func devProfile() (client.Profile, bool) {
	dir, err := devFolder()
	if err != nil {
		return client.Profile{}, false
	}
	entries, _ := os.ReadDir(dir) // no folder, no gateways
	var pointers []fs.FileInfo
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			pointers = append(pointers, info)
		}
	}
	slices.SortFunc(pointers, func(a, b fs.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	for _, pointer := range pointers {
		path, err := os.ReadFile(filepath.Join(dir, pointer.Name()))
		if err != nil {
			continue
		}
		if profile, err := client.LoadProfile(string(path)); err == nil && listening(profile.Address) {
			return profile, true
		}
	}
	return client.Profile{}, false
}

func listening(address string) bool {
	conn, err := net.DialTimeout("tcp", address, 2*time.Second)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}
