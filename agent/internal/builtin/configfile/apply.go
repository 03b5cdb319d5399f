package configfile

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
	"github.com/yakgate/yakgate/internal/base/redact"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
)

const format = 1

// origin is what a path held before the agent first wrote there. Nil is no file.
type origin struct {
	Format  int    `json:"format"`
	Path    string `json:"path"`
	Content []byte `json:"content"`
}

// pendingPath holds an undo.Record while a change is under way. Its first edit is
// the file's, and its Server the folder's name.
func (f *Files) pendingPath() string { return filepath.Join(f.dir, "pending.json") }

func (f *Files) apply(ctx context.Context, job command.Job, args commandspec.ConfigApplyArgs) (command.Result, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.revert(ctx, true); err != nil {
		fmt.Fprintf(job.Stderr(), "undoing an earlier change: %v\n", err)
	}
	change, err := f.plan(args)
	if err != nil {
		return command.Result{}, err
	}
	if change == nil {
		return command.Result{Summary: "the agent has not written " + args.Path}, nil
	}
	folder, file, ledger := f.folders[change.Server], change.Edits[0], change.Edits[1]
	if !file.Changes() {
		return command.Result{Summary: args.Path + " is already as asked"}, ledger.Apply()
	}
	if err := change.Save(f.pendingPath()); err != nil {
		return command.Result{}, err
	}
	job.Step("write", file.Path)
	reloaded := false
	if err = keepingAccess(file, file.Apply); err == nil && len(folder.Check) > 0 {
		job.Step("check", folder.Check[0])
		err = run(ctx, "check", folder.Check)
	}
	if reloaded = err == nil && len(folder.Reload) > 0; reloaded {
		job.Step("reload", folder.Reload[0])
		err = run(ctx, "reload", folder.Reload)
	}
	if err == nil {
		err = ledger.Apply()
	}
	if err == nil {
		return command.Result{Summary: "changed " + file.Path, Changed: true}, undo.Write(f.pendingPath(), 0, nil)
	}
	job.Step("undo", file.Path)
	if failed := f.revert(ctx, reloaded); failed != nil {
		return command.Result{Changed: true}, fault.New(fault.ExecutionFailed, "%w; putting the old file back failed too: %w", err, failed)
	}
	return command.Result{}, fault.New(fault.ExecutionFailed, "%w; %s is as it was", err, file.Path)
}

// plan returns the edits of the file and of its origin, or nil if there is nothing to remove.
func (f *Files) plan(args commandspec.ConfigApplyArgs) (*undo.Record, error) {
	first := origin{Format: format, Path: args.Path}
	ours, err := undo.ReadJSON(f.originPath(args.Path), format, &first)
	if err != nil || args.Remove && !ours {
		return nil, err
	}
	name, path, err := f.locate(args.Path)
	if err != nil {
		return nil, err
	}
	mode, _ := f.folders[name].mode() // New has checked it
	if info, err := os.Lstat(path); err == nil {
		mode = info.Mode().Perm()
	}
	file, err := undo.NewEdit(path, mode, []byte(args.Content))
	if err != nil {
		return nil, err
	}
	if !ours {
		first.Content = file.Old
	}
	kept, err := json.Marshal(first)
	if err != nil {
		return nil, err
	}
	if args.Remove {
		file.New, kept = first.Content, nil
	}
	ledger, err := undo.NewEdit(f.originPath(args.Path), 0o600, kept)
	return &undo.Record{Server: name, Edits: []undo.Edit{file, ledger}}, err
}

// Recover puts back a change that a crash cut short.
func (f *Files) Recover(ctx context.Context) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.revert(ctx, true)
}

// revert undoes the pending change, if there is one, even when ctx has ended.
func (f *Files) revert(ctx context.Context, reload bool) error {
	pending, err := undo.Load(f.pendingPath())
	if pending == nil || len(pending.Edits) == 0 {
		return err
	}
	if err := keepingAccess(pending.Edits[0], pending.Revert); err != nil {
		return err
	}
	if argv := f.folders[pending.Server].Reload; reload && len(argv) > 0 {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), ConfigUndo)
		defer cancel()
		err = run(ctx, "reload", argv)
	}
	return errors.Join(err, undo.Write(f.pendingPath(), 0, nil))
}

// keepingAccess gives the file that write leaves the edit's mode, whatever the
// umask, and the owner of the file that it replaces.
func keepingAccess(edit undo.Edit, write func() error) error {
	before, missing := os.Lstat(edit.Path)
	if err := write(); err != nil {
		return err
	}
	if after, err := os.Lstat(edit.Path); errors.Is(err, fs.ErrNotExist) || err == nil && !after.Mode().IsRegular() {
		return nil
	}
	if missing == nil {
		if err := copyOwner(edit.Path, before); err != nil {
			return err
		}
	}
	return os.Chmod(edit.Path, edit.Mode)
}

func run(ctx context.Context, what string, argv []string) error {
	output, code, err := process.Output(ctx, argv, wirelimit.MessageBytes/2)
	if err != nil {
		return fmt.Errorf("the %s, %s, did not run to its end: %w", what, argv[0], err)
	}
	if code != 0 {
		return errors.New(strings.TrimSuffix(fmt.Sprintf("the %s, %s, exited with code %d: %s", what, argv[0], code, redact.Text(output)), ": "))
	}
	return nil
}
