// Package configfile writes configuration files into the folders that the agent's
// own settings allow. The programs that check and reload them are local settings
// too, so an order chooses only a file's name and text.
//
// A file that fails its check or its reload is put back, also after a crash.
package configfile

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/redact"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

// Folder is a directory that CONFIG_APPLY may write to.
type Folder struct {
	Dir string `yaml:"dir"`
	// Check runs once the new file is in place. Reload runs if Check has passed. Each is a program and its arguments.
	Check  []string `yaml:"check"`
	Reload []string `yaml:"reload"`
	// Mode is for new files, in octal. A file that is there keeps its mode and owner.
	Mode string `yaml:"mode"`
}

func (f Folder) mode() (fs.FileMode, error) {
	mode, err := strconv.ParseUint(strings.TrimPrefix(cmp.Or(f.Mode, "644"), "0o"), 8, 9)
	return fs.FileMode(mode), err
}

// Files is the commands' shared state.
type Files struct {
	folders map[string]Folder
	dir     string
	mu      sync.Mutex // one change at a time, whatever its lane
}

// New checks the folders' names and settings. It creates nothing.
func New(folders map[string]Folder, stateDir string) (*Files, error) {
	for name, folder := range folders {
		if found, _, err := commandspec.SplitConfigPath(name + "/file"); err != nil || found != name {
			return nil, fault.Field("folders", "the name %.64q may have only letters, digits and _ . + @ -", name)
		}
		if !filepath.IsAbs(folder.Dir) {
			return nil, fault.Field("folders."+name+".dir", "must be an absolute path, such as /etc/nginx/conf.d")
		}
		if _, err := folder.mode(); err != nil {
			return nil, fault.Field("folders."+name+".mode", "%.20q is not an octal mode, such as 0640", folder.Mode)
		}
	}
	return &Files{folders: folders, dir: filepath.Join(stateDir, "files")}, nil
}

// Commands returns CONFIG_APPLY and CONFIG_READ.
func (f *Files) Commands() []command.Command {
	return []command.Command{
		command.New(commandspec.MustBuiltin(commandspec.ConfigApply), f.apply),
		command.New(commandspec.MustBuiltin(commandspec.ConfigRead), f.read),
	}
}

// locate resolves FOLDER/FILE to a path on this host. It fails if a link leads the path out of its folder.
func (f *Files) locate(path string) (name, file string, err error) {
	name, rest, err := commandspec.SplitConfigPath(path)
	if err != nil {
		return "", "", err
	}
	folder, allowed := f.folders[name]
	if !allowed {
		return "", "", fault.New(fault.Unauthorized, "this agent has no folder named %q%s; add one under `folders` in its settings file",
			name, fault.Suggest(name, slices.Sorted(maps.Keys(f.folders))))
	}
	root, err := filepath.EvalSymlinks(folder.Dir)
	var parent string
	if err == nil {
		parent, err = filepath.EvalSymlinks(filepath.Dir(filepath.Join(root, rest)))
	}
	if err != nil {
		return "", "", fault.New(fault.ExecutionFailed, "%w; create the folder first", err)
	}
	if inside, err := filepath.Rel(root, parent); err != nil || !filepath.IsLocal(inside) {
		return "", "", fault.New(fault.Unauthorized, "a link leads %s out of %s; allow the other folder by a name of its own", path, folder.Dir)
	}
	return name, filepath.Join(parent, filepath.Base(rest)), nil
}

// originalPath is the file that records what a path held before the agent first wrote there.
// The agent manages a path only if this record exists.
func (f *Files) originalPath(path string) string {
	sum := sha256.Sum256([]byte(path))
	return filepath.Join(f.dir, hex.EncodeToString(sum[:16])+".json")
}

func (f *Files) read(_ context.Context, _ command.Job, args commandspec.ConfigReadArgs) (command.Result, error) {
	_, file, err := f.locate(args.Path)
	if err != nil {
		return command.Result{}, err
	}
	if _, err := os.Stat(f.originalPath(args.Path)); err != nil {
		return command.Result{}, fault.New(fault.NotFound, "the agent has not written %s, and shows no other files", args.Path)
	}
	var found commandspec.ConfigReadData
	summary := args.Path + " is missing"
	switch info, err := os.Lstat(file); {
	case errors.Is(err, fs.ErrNotExist):
	case err != nil:
		return command.Result{}, err
	case !info.Mode().IsRegular() || info.Size() > 2*wirelimit.ConfigBytes:
		found.Exists = true
		summary = args.Path + " is too large to show, or no plain file"
	default:
		text, err := os.ReadFile(file)
		if err != nil {
			return command.Result{}, err
		}
		sum := sha256.Sum256(text)
		found.Exists = true
		found.Same = strings.EqualFold(hex.EncodeToString(sum[:]), args.SHA256)
		summary = args.Path + " is as expected"
		if !found.Same {
			found.Text = redact.Text(string(text))
			summary = args.Path + " has " + strconv.Itoa(len(text)) + " bytes"
		}
	}
	data, err := json.Marshal(found)
	return command.Result{Summary: summary, Data: data}, err
}
