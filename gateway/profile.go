package gateway

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/yakgate/yakgate/api/client"
	"github.com/yakgate/yakgate/gateway/internal/datadir"
	"github.com/yakgate/yakgate/gateway/internal/listen"
	"github.com/yakgate/yakgate/internal/store"
)

// ProfilePath returns the path of the owner's profile, which has the API's address, the CA and an
// owner key. Pass it to client.LoadProfile.
func (s *Server) ProfilePath() string { return datadir.Dir(s.config.DataDir).ProfileFile() }

// writeProfile brings admin.json up to date. The address may have changed, and a new store does
// not know the old key. A revoked key is not replaced: the owner gets a new one by deleting the file.
func (s *Server) writeProfile(ctx context.Context, freshStore bool) error {
	old, err := client.LoadProfile(s.ProfilePath())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	profile := client.Profile{Address: listen.Local(s.apiListener.Addr()), CA: string(s.keys.RootPEM()), APIKey: old.APIKey}
	if profile.APIKey == "" || freshStore {
		profile.APIKey, err = s.access.Bootstrap(store.WithReserve(ctx))
		if err != nil {
			return err
		}
	}
	// Tools such as curl need the CA in a file of its own.
	caPath := datadir.Dir(s.config.DataDir).CAFile()
	if saved, _ := os.ReadFile(caPath); string(saved) != profile.CA {
		if err := os.WriteFile(caPath, []byte(profile.CA), 0o644); err != nil { //nolint:gosec // it is public
			s.config.Logger.Warn("cannot write the CA's certificate; admin.json has it too", "error", err)
		}
	}
	if profile == old {
		return nil
	}
	return s.reserve.Do(func() error { return profile.Save(s.ProfilePath()) })
}
