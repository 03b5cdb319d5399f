package process

import (
	"os/user"
	"strconv"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// User is an account of the host.
type User struct {
	Name, Home string
	UID, GID   uint32
	Groups     []uint32
}

// LookupUser finds a user by name, or else by number.
func LookupUser(name string) (*User, error) {
	account, err := user.Lookup(name)
	if err != nil {
		account, err = user.LookupId(name)
		if err != nil {
			return nil, fault.Field("user", "this server has no user %q", name)
		}
	}
	groups, err := account.GroupIds()
	if err != nil {
		return nil, fault.New(fault.ExecutionFailed, "read the groups of %q: %w", name, err)
	}
	var ids []uint32
	for _, text := range append([]string{account.Uid, account.Gid}, groups...) {
		id, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return nil, fault.Field("user", "%q has the ID %q, which is not a number", name, text)
		}
		ids = append(ids, uint32(id))
	}
	return &User{Name: account.Username, Home: account.HomeDir, UID: ids[0], GID: ids[1], Groups: ids[2:]}, nil
}
