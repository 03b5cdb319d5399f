package process

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/yakgate/yakgate/internal/base/fault"
)

// User is an account of the host.
type User struct {
	Name, Home string
	UID, GID   uint32
	// Groups is empty for the agent's own user, whose programs keep the agent's groups.
	Groups []uint32
}

// LookupUser finds a user by name, or else by number, in the host's files or in a directory such as LDAP.
func LookupUser(name string) (*User, error) {
	return nameService{path: Path, wait: UserLookup}.lookup(context.Background(), name)
}

// nameService asks the C library about users, through the programs getent and id. The agent is built without cgo,
// so package os/user reads only /etc/passwd and /etc/group, and knows nothing of LDAP, sssd or systemd's users.
type nameService struct {
	// path is where the two programs are looked for. Without them, only the files count.
	path string
	wait time.Duration
}

var errNoProgram = errors.New("the program is not installed")

func (s nameService) lookup(ctx context.Context, name string) (*User, error) {
	var err error
	account := localAccount(name)
	if account == nil {
		account, err = s.account(ctx, name)
	}
	switch {
	case errors.Is(err, errNoProgram):
		return nil, fault.Field("user", "this server has no user %q in /etc/passwd; for users from a directory, install getent", name)
	case err != nil:
		return nil, fault.New(fault.ExecutionFailed, "look up the user %q: %w", name, err)
	case account == nil:
		return nil, fault.Field("user", "this server has no user %q", name)
	}
	var groups []string
	// The agent's own jobs never wait for a directory, so that they can repair one that hangs.
	if account.Uid != strconv.Itoa(os.Geteuid()) {
		groups, err = s.groups(ctx, account)
		if err != nil {
			return nil, fault.New(fault.ExecutionFailed, "read the groups of %q: %w", name, err)
		}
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

// localAccount asks package os/user for a name or a number, and returns nil if that finds nobody. In a program that
// is built with cgo, the package cuts a name at a NUL and a number to 32 bits, and so could answer with root.
func localAccount(key string) *user.User {
	if account, err := user.Lookup(key); err == nil && !strings.ContainsRune(key, 0) {
		return account
	}
	if account, err := user.LookupId(key); err == nil && account.Uid == key {
		return account
	}
	return nil
}

// takenForNumber matches the keys that getent reads as a user's number.
var takenForNumber = regexp.MustCompile(`^\s*[+-]?\d+$`)

// account returns nil, and no error, if there is no such user.
func (s nameService) account(ctx context.Context, key string) (*user.User, error) {
	const notFound = 2 // getent's exit code
	if key == "" || key[0] == '-' || strings.ContainsRune(key, 0) {
		return nil, nil
	}
	entry, err := s.ask(ctx, "getent", "passwd", key)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == notFound {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	account, err := parsePasswd(entry)
	// getent cuts a number to 32 bits, so it answers 4294967296 with root.
	if err == nil && takenForNumber.MatchString(key) && key != account.Uid && key != account.Username {
		return nil, nil
	}
	return account, err
}

// parsePasswd reads the first line of getent's answer. Its error does not quote the line, which may hold a
// password's hash.
func parsePasswd(text string) (*user.User, error) {
	line, _, _ := strings.Cut(text, "\n")
	fields := strings.Split(line, ":")
	if len(fields) < 7 || fields[0] == "" {
		return nil, errors.New("the answer of getent is not an entry of passwd")
	}
	// The home is counted from the end, because a directory may allow a colon in the person's name before it.
	return &user.User{Username: fields[0], Uid: fields[2], Gid: fields[3], HomeDir: fields[len(fields)-2]}, nil
}

func (s nameService) groups(ctx context.Context, account *user.User) ([]string, error) {
	numbers, err := s.ask(ctx, "id", "-G", "--", account.Username)
	if errors.Is(err, errNoProgram) {
		return account.GroupIds()
	}
	return strings.Fields(numbers), err
}

// ask runs a program, and returns its standard output.
func (s nameService) ask(ctx context.Context, program string, args ...string) (string, error) {
	file := findProgram(program, s.path)
	if file == "" {
		return "", errNoProgram
	}
	ctx, cancel := context.WithTimeout(ctx, s.wait)
	defer cancel()
	cmd := exec.CommandContext(ctx, file, args...)
	cmd.Env = BaseEnv()
	cmd.WaitDelay = OutputLinger
	output, err := cmd.Output()
	switch {
	case err == nil:
		return string(output), nil
	case ctx.Err() != nil:
		return "", fmt.Errorf("%s gave no answer within %s; check the directories that /etc/nsswitch.conf names", program, s.wait)
	}
	return "", fmt.Errorf("%s failed (%w); run `%[1]s %[3]s` on the server to see why", program, err, strings.Join(args, " "))
}

// UserNames finds the names of users for one listing. The zero value is ready, and is not safe for concurrent use.
type UserNames struct {
	known map[int64]string
	// filesOnly is set once the directory has failed, so that a listing waits for it only once.
	filesOnly bool
}

// Of returns the name of the user with a number, or "" if none is known.
func (n *UserNames) Of(ctx context.Context, uid int64) string {
	return n.of(ctx, nameService{path: Path, wait: UserNameLookup}, uid)
}

func (n *UserNames) of(ctx context.Context, service nameService, uid int64) string {
	if name, ok := n.known[uid]; ok {
		return name
	}
	number := strconv.FormatInt(uid, 10)
	account, err := user.LookupId(number)
	if err != nil && !n.filesOnly {
		account, err = service.account(ctx, number)
		n.filesOnly = err != nil
	}
	name := ""
	if account != nil {
		name = account.Username
	}
	if n.known == nil {
		n.known = map[int64]string{}
	}
	n.known[uid] = name
	return name
}
