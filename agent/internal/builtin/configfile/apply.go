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

// original is what a path held before the agent first wrote there. Content is nil if there was no file.
type original struct {
	Format  int    `json:"format"`
	Path    string `json:"path"`
	Content []byte `json:"content"`
}

// pendingPath is the file that holds an undo.Record while a change is in progress. The record's first edit is for
// the configuration file, and its Server field holds the folder's name.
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
	folder := f.folders[change.Server]
	file, record := change.Edits[0], change.Edits[1]
	if !file.Changes() {
		return command.Result{Summary: args.Path + " is already as asked"}, record.Apply()
	}
	if err := change.Save(f.pendingPath()); err != nil {
		return command.Result{}, err
	}
	job.Step("write", file.Path)
	err = writeKeepingAccess(file, file.Apply)
	if err == nil && len(folder.Check) > 0 {
		job.Step("check", folder.Check[0])
		err = run(ctx, "check", folder.Check)
	}
	reloaded := err == nil && len(folder.Reload) > 0
	if reloaded {
		job.Step("reload", folder.Reload[0])
		err = run(ctx, "reload", folder.Reload)
	}
	if err == nil {
		err = record.Apply()
	}
	if err == nil {
		return command.Result{Summary: "changed " + file.Path, Changed: true}, undo.Write(f.pendingPath(), 0, nil)
	}
	job.Step("undo", file.Path)
	if failed := f.revert(ctx, reloaded); failed != nil {
		return command.Result{Changed: true}, fault.New(fault.ExecutionFailed, "%w; putting the old file back failed too: %w", err, failed)
	}
	return command.Result{UnchangedIfStopped: true}, fault.New(fault.ExecutionFailed, "%w; %s is as it was", err, file.Path)
}

// plan returns two edits: one for the file, and one for the record of its original content.
// It returns nil if args ask to remove a file that the agent never wrote.
func (f *Files) plan(args commandspec.ConfigApplyArgs) (*undo.Record, error) {
	first := original{Format: format, Path: args.Path}
	ours, err := undo.ReadJSON(f.originalPath(args.Path), format, &first)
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
		file.New = first.Content
		kept = nil
	}
	record, err := undo.NewEdit(f.originalPath(args.Path), 0o600, kept)
	return &undo.Record{Server: name, Edits: []undo.Edit{file, record}}, err
}

// Recover undoes a change that a crash interrupted.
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
	if err := writeKeepingAccess(pending.Edits[0], pending.Revert); err != nil {
		return err
	}
	if argv := f.folders[pending.Server].Reload; reload && len(argv) > 0 {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), ConfigUndo)
		defer cancel()
		err = run(ctx, "reload", argv)
	}
	return errors.Join(err, undo.Write(f.pendingPath(), 0, nil))
}

// writeKeepingAccess calls write, and then gives the file the edit's mode, whatever the umask is.
// If write replaced a file, the new file gets the old file's owner.
func writeKeepingAccess(edit undo.Edit, write func() error) error {
	before, statErr := os.Lstat(edit.Path)
	if err := write(); err != nil {
		return err
	}
	if after, err := os.Lstat(edit.Path); errors.Is(err, fs.ErrNotExist) || err == nil && !after.Mode().IsRegular() {
		return nil
	}
	if statErr == nil {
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
		message := fmt.Sprintf("the %s, %s, exited with code %d: %s", what, argv[0], code, redact.Text(output))
		return errors.New(strings.TrimSuffix(message, ": "))
	}
	return nil
}
