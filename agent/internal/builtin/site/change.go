package site

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

const (
	publicDir   fs.FileMode = 0o755
	publicFile  fs.FileMode = 0o644
	privateFile fs.FileMode = 0o600

	trialFile = ".yakgate-trial"
)

// change takes one site from one record to another. Its edits are grouped and ordered so that the configuration on
// disk is valid after every single edit.
type change struct {
	*operation
	old  *record // Nil unless the site is live.
	next record
	// content lists the folders and files to create in the sites folder.
	content []undo.Made
	// stage writes what the new files refer to. swap replaces the files that the web server reads.
	// commit removes what is obsolete, and writes the record.
	stage, swap, commit []undo.Edit
	artifacts           []*agentv1.Artifact
	// swapped says that the web server may have read the new files. reloaded says that it was told to reload.
	swapped, reloaded bool
}

// report is the Data of a result.
type report struct {
	Domain    string       `json:"domain"`
	WebServer vhost.Server `json:"web_server"`
	Kind      string       `json:"kind,omitempty"`
	Root      string       `json:"root,omitempty"`
	Settings  settings     `json:"settings,omitzero"`
	// IncludeFile is where the operator's own directives go.
	IncludeFile string `json:"include_file,omitempty"`
	// Uncovered lists the site's names that its certificate does not cover.
	Uncovered   []string `json:"uncovered,omitempty"`
	Repairs     []string `json:"repairs,omitempty"`
	DryRun      bool     `json:"dry_run,omitempty"`
	WouldChange bool     `json:"would_change,omitempty"`
	Diff        string   `json:"diff,omitempty"`
}

func (op *operation) vhost(r record) vhost.Site {
	logs := filepath.Join(op.cfg.LogDir, "yakgate-"+vhost.Stem(r.Domain))
	s := vhost.Site{
		Names: r.names(), PHP: r.PHP, ProxyTo: r.ProxyTo,
		AccessLog: logs + ".access.log", ErrorLog: logs + ".error.log",
		Include: r.Include, IncludeSHA256: r.IncludeSHA256, PasswordFile: r.Passwords.File, SiteSettings: r.Settings.WithDefaults(),
	}
	if r.Root != "" {
		s.Folder = filepath.Join(op.cfg.SitesDir, r.Folder)
		s.Root = filepath.Join(op.cfg.SitesDir, r.Root)
	}
	if r.Certificate != nil {
		s.TLSFile = r.Certificate.File
		s.Uncovered = slices.DeleteFunc(r.names(), r.Certificate.Covers)
	}
	return s
}

// plan computes the edits without making any. keyPair is the PEM of a new certificate and its key, or nil.
func (op *operation) plan(next record, keyPair []byte) (*change, error) {
	c := &change{operation: op, old: op.site(next.Domain), next: next}
	err := errors.Join(c.planInclude(), c.planPasswords())
	c.planMarker()
	c.next.Format = recordFormat
	next = c.next
	add := func(group *[]undo.Edit, path string, mode fs.FileMode, content []byte) {
		edit, editErr := undo.NewEdit(path, mode, content)
		if editErr == nil && group == &c.swap && edit.Old != nil && !vhost.Owns(edit.Old) {
			editErr = fault.New(fault.Conflict, "%s is not a file that the agent wrote; move it away", path)
		}
		err = errors.Join(err, editErr)
		if edit.Changes() {
			*group = append(*group, edit)
		}
	}
	if keyPair != nil {
		add(&c.stage, next.Certificate.File, privateFile, keyPair)
	}
	// The shared file is written twice. Before the site's own files change, it gains what the new version needs.
	// After they have changed, it loses what only the old version needed.
	base := filepath.Join(op.cfg.ConfigDir, vhost.BaseFile)
	files, during, after := c.files()
	add(&c.swap, base, publicFile, during)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		path := filepath.Join(op.cfg.ConfigDir, name)
		add(&c.swap, path, c.configMode(), files[name])
		if files[name] != nil {
			sum := sha256.Sum256(files[name])
			c.artifacts = append(c.artifacts, &agentv1.Artifact{Name: "config", Kind: "file", Ref: path, Sha256: hex.EncodeToString(sum[:])})
		}
	}
	if last := (undo.Edit{Path: base, Mode: publicFile, Old: during, New: after}); last.Changes() {
		c.swap = append(c.swap, last)
	}
	if c.old != nil && c.old.Certificate != nil && op.vhost(next).TLSFile != c.old.Certificate.File {
		add(&c.commit, c.old.Certificate.File, privateFile, nil)
	}
	text, jsonErr := json.MarshalIndent(next, "", "  ")
	add(&c.commit, op.sites.recordPath(next.Domain), privateFile, text)
	return c, errors.Join(err, jsonErr)
}

// files returns the desired content of the site's files, with nil for a file to remove. It also returns the content
// of the shared file during the change and after it.
func (c *change) files() (files map[string][]byte, during, after []byte) {
	files = map[string][]byte{}
	var all []vhost.Site
	for _, r := range c.others(c.next.Domain) {
		all = append(all, c.vhost(r))
	}
	if !c.next.Deleted {
		all = append(all, c.vhost(c.next))
		files = c.layout.Files(c.vhost(c.next))
	}
	after = c.layout.Base(all)
	if c.old != nil {
		all = append(all, c.vhost(*c.old))
		for _, name := range vhost.FileNames(c.old.names()) {
			if _, stays := files[name]; !stays {
				files[name] = nil
			}
		}
	}
	return files, c.layout.Base(all), after
}

func (c *change) edits() []undo.Edit { return slices.Concat(c.stage, c.swap, c.commit) }

// run makes the change, or only shows it in a dry run. The result has summary if something was changed.
func (c *change) run(ctx context.Context, summary string) (command.Result, error) {
	differs := len(c.edits())+len(c.content)+len(c.repairs) > 0
	if c.dryRun {
		return c.showDiff(differs, "")
	}
	if !differs && c.verifyOnce(ctx) == nil {
		return c.result(c.next.Domain+" is already as asked", false, c.report())
	}
	pending := c.undoRecord()
	if err := pending.Save(c.sites.undoPath()); err != nil {
		return command.Result{}, fmt.Errorf("cannot write the undo record, so nothing was changed: %w", err)
	}
	if err := c.steps(ctx); err != nil {
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		if undoErr := c.rollBack(ctx, pending); undoErr != nil {
			return command.Result{Changed: true}, fmt.Errorf("%w; putting things back failed too, and the next change tries again: %s", err, undoErr.Error())
		}
		return command.Result{}, fmt.Errorf("%w; everything was put back", err)
	}
	return c.result(summary, true, c.report())
}

func (c *change) undoRecord() undo.Record {
	r := undo.Record{Server: string(c.layout.Server), Edits: c.edits(), Made: slices.Clone(c.content)}
	home := filepath.Dir(c.server.ConfigFile())
	r.Made = append(r.Made, undo.Made{Dir: home, Name: trialFile})
	if site := c.vhost(c.next); c.old == nil {
		// The web server creates the log files itself, even when it only tests its configuration.
		for _, log := range []string{site.AccessLog, site.ErrorLog} {
			if !exists(log) {
				r.Made = append(r.Made, undo.Made{Dir: c.cfg.LogDir, Name: filepath.Base(log)})
			}
		}
	}
	return r
}

func (c *change) steps(ctx context.Context) error {
	name := string(c.layout.Server)
	for _, step := range []struct {
		name, message string
		do            func(context.Context) error
	}{
		{"stage", "preparing folders and files", c.prepare},
		{"test", "having " + name + " test a trial copy of its configuration", c.test},
		{"swap", "replacing the live files", c.swapFiles},
		{"reload", "reloading " + name, c.reload},
		{"verify", "asking " + name + " for " + c.next.Domain, c.verify},
		{"commit", "recording the site", func(context.Context) error { return apply(c.commit) }},
	} {
		c.job.Step(step.name, step.message)
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := step.do(ctx); err != nil {
			return err
		}
	}
	return undo.Write(c.sites.undoPath(), 0, nil)
}

func apply(edits []undo.Edit) error {
	for _, edit := range edits {
		if err := edit.Apply(); err != nil {
			return err
		}
	}
	return nil
}

func (c *change) prepare(context.Context) error {
	if err := makeDir(c.cfg.challengeDir()); err != nil {
		return err
	}
	if err := c.makePasswordDir(); err != nil {
		return err
	}
	if err := makeContent(c.cfg.SitesDir, c.content); err != nil {
		return err
	}
	return apply(c.stage)
}

func (c *change) swapFiles(context.Context) error {
	c.swapped = true
	return apply(c.swap)
}

func (c *change) test(ctx context.Context) error {
	files := map[string][]byte{}
	for _, edit := range c.swap {
		files[filepath.Base(edit.Path)] = edit.New
	}
	trial := filepath.Join(filepath.Dir(c.server.ConfigFile()), trialFile)
	defer os.Remove(trial)
	if err := os.WriteFile(trial, c.tree.Trial(files), privateFile); err != nil {
		return err
	}
	name := c.server.Name()
	trialServer, err := service.NewSet(service.Config{name: {Binary: c.server.Binary(), ConfigFile: trial}}).Get(name)
	if err != nil {
		return err
	}
	return trialServer.Test(ctx)
}

// reload tests the live configuration before reloading it. The operator may have configured a different test, or
// may have just saved a file.
func (c *change) reload(ctx context.Context) error {
	if err := c.server.Test(ctx); err != nil {
		return err
	}
	c.reloaded = true
	return c.server.Reload(ctx)
}

// rollBack undoes the change, even if ctx has ended.
func (c *change) rollBack(ctx context.Context, pending undo.Record) error {
	c.job.Step("undo", "putting everything back")
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), SiteUndo)
	defer cancel()
	if err := pending.Revert(); err != nil {
		return err
	}
	if c.swapped {
		if err := c.reloadOldConfig(ctx); err != nil {
			return err
		}
	}
	return undo.Write(c.sites.undoPath(), 0, nil)
}

func (c *change) reloadOldConfig(ctx context.Context) error {
	err := c.server.Test(ctx)
	if err != nil && c.reloaded {
		return err
	}
	if err != nil || (!c.reloaded && !running(ctx, c.server)) {
		return ctx.Err() // The web server never loaded the change, so the change did not break or stop it.
	}
	if running(ctx, c.server) {
		err = c.server.Reload(ctx)
	}
	// Apache exits on some faults that its test does not find.
	if c.reloaded && !running(ctx, c.server) {
		err = c.server.Start(ctx)
	}
	if err != nil || c.next.Deleted || (c.old != nil && c.vhost(*c.old).VersionURL() == c.vhost(c.next).VersionURL()) {
		return err
	}
	return c.await(ctx, func(ctx context.Context) error { return c.checkGone(ctx, c.next) })
}

// showDiff prints what the change would do, and returns the result of a dry run. It prints no private key.
func (c *change) showDiff(differs bool, more string) (command.Result, error) {
	var text strings.Builder
	for _, repair := range c.repairs {
		fmt.Fprintf(&text, "repair: %s\n", repair)
	}
	for _, made := range c.content {
		fmt.Fprintf(&text, "create %s\n", filepath.Join(made.Dir, made.Name))
	}
	for _, edit := range c.stage {
		fmt.Fprintf(&text, "create %s\n", edit.Path)
	}
	for _, edit := range c.swap {
		text.Write(diff.Diff(edit.Path, edit.Old, edit.Path, edit.New))
	}
	text.WriteString(more)
	fmt.Fprint(c.job.Stdout(), text.String())
	r := c.report()
	r.DryRun = true
	r.WouldChange = differs
	r.Diff = text.String()
	c.artifacts = nil
	if differs {
		return c.result("dry run: "+c.next.Domain+" would change", false, r)
	}
	return c.result("dry run: "+c.next.Domain+" is already as asked", false, r)
}

func (c *change) report() report {
	r := report{Domain: c.next.Domain, WebServer: c.layout.Server, Repairs: c.repairs}
	if !c.next.Deleted {
		r.Kind = c.next.kind()
		r.Root = c.vhost(c.next).Root
		r.Settings = c.next.settings(c.cfg.SitesDir)
		r.IncludeFile = c.next.Include
	}
	if c.next.Certificate != nil {
		r.Uncovered = slices.DeleteFunc(c.next.names(), c.next.Certificate.Covers)
	}
	return r
}

func (c *change) result(summary string, changed bool, r report) (command.Result, error) {
	if len(r.Uncovered) > 0 {
		summary += "; its certificate does not cover " + strings.Join(r.Uncovered, ", ")
	}
	if len(r.Repairs) > 0 && !r.DryRun {
		summary += "; " + strings.Join(r.Repairs, "; ")
	}
	data, err := json.Marshal(r)
	return command.Result{Summary: summary, Changed: changed, Artifacts: c.artifacts, Data: data}, err
}
