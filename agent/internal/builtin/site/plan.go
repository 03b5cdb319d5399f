package site

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/internal/base/fault"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

func (op *operation) vhost(r record) vhost.Site {
	accessLog, errorLog := op.cfg.logPaths(r.Domain)
	s := vhost.Site{
		Names: r.names(), PHP: r.PHP, ProxyTo: r.ProxyTo,
		AccessLog: accessLog, ErrorLog: errorLog,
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
	if keyPair != nil {
		err = errors.Join(err, addEdit(&c.stage, c.next.Certificate.File, privateFile, keyPair))
	}
	err = errors.Join(err, c.planSwap())
	if c.old != nil && c.old.Certificate != nil && op.vhost(c.next).TLSFile != c.old.Certificate.File {
		err = errors.Join(err, addEdit(&c.commit, c.old.Certificate.File, privateFile, nil))
	}
	text, jsonErr := json.MarshalIndent(c.next, "", "  ")
	return c, errors.Join(err, jsonErr, addEdit(&c.commit, op.sites.recordPath(c.next.Domain), privateFile, text))
}

// addEdit adds the edit that gives a file this content, unless it has that content.
func addEdit(group *[]undo.Edit, path string, mode fs.FileMode, content []byte) error {
	edit, err := undo.NewEdit(path, mode, content)
	if err == nil && edit.Changes() {
		*group = append(*group, edit)
	}
	return err
}

// addSwap adds an edit of a file that the web server reads. It may follow an earlier edit of the same file.
func (c *change) addSwap(path string, mode fs.FileMode, content []byte) error {
	edit, err := undo.NewEdit(path, mode, content)
	if err != nil {
		return err
	}
	for _, earlier := range c.swap {
		if earlier.Path == path {
			edit.Old = earlier.New
		}
	}
	if edit.Old != nil && !vhost.Owns(edit.Old) {
		return fault.New(fault.Conflict, "%s is not a file that the agent wrote; move it away", path)
	}
	if edit.Changes() {
		c.swap = append(c.swap, edit)
	}
	return nil
}

// planSwap plans the files that the web server reads. The shared files are written twice. Before the site's own files
// change, they gain what the new version needs. After that, they lose what only the old version needed.
func (c *change) planSwap() error {
	var before, after []vhost.Site
	for _, r := range c.others(c.next.Domain) {
		after = append(after, c.vhost(r))
	}
	before = slices.Clone(after)
	if !c.next.Deleted {
		after = append(after, c.vhost(c.next))
	}
	during := after
	if c.old != nil {
		before = append(before, c.vhost(*c.old))
		during = append(slices.Clone(after), c.vhost(*c.old))
	}
	sharedDuring := c.layout.Shared(during)
	c.shared = c.layout.Shared(after)
	// A file that is needed only before or during the change goes at its end.
	for _, f := range slices.Concat(c.layout.Shared(before), sharedDuring) {
		if !slices.ContainsFunc(c.shared, func(kept vhost.SharedFile) bool { return kept.Path == f.Path }) {
			c.shared = append(c.shared, vhost.SharedFile{Path: f.Path})
		}
	}
	var err error
	for _, f := range sharedDuring {
		if f.Content != nil && err == nil {
			err = c.addShared(f)
		}
	}
	if err == nil {
		err = c.planSiteFiles()
	}
	for _, f := range slices.Backward(c.shared) {
		if err == nil {
			err = c.addShared(f)
		}
	}
	return errors.Join(err, c.planPlaceholder(during, after))
}

func (c *change) addShared(f vhost.SharedFile) error {
	if f.Private {
		return c.addSwap(f.Path, privateFile, f.Content)
	}
	return c.addSwap(f.Path, publicFile, f.Content)
}

func (c *change) planSiteFiles() error {
	files := map[string][]byte{}
	if c.old != nil {
		for _, name := range vhost.FileNames(c.old.names()) {
			files[name] = nil
		}
	}
	if !c.next.Deleted {
		maps.Copy(files, c.layout.Files(c.vhost(c.next)))
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		path := filepath.Join(c.cfg.ConfigDir, name)
		if err := c.addSwap(path, c.configMode(), files[name]); err != nil {
			return err
		}
		if files[name] != nil {
			sum := sha256.Sum256(files[name])
			c.artifacts = append(c.artifacts, &agentv1.Artifact{Name: "config", Kind: "file", Ref: path, Sha256: hex.EncodeToString(sum[:])})
		}
	}
	return nil
}
