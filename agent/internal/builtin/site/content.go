package site

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/internal/base/fault"
)

const separator = string(filepath.Separator)

// within reports whether a clean path is dir or lies under it.
func within(path, dir string) bool { return path == dir || strings.HasPrefix(path, dir+separator) }

// resolveRoot returns the folder that a site owns and the folder that it serves, both relative to the sites folder.
func (op *operation) resolveRoot(domain, asked string) (folder, root string, err error) {
	folder = vhost.Stem(domain)
	asked = filepath.FromSlash(asked)
	if !strings.HasPrefix(asked, separator) {
		return folder, filepath.Join(folder, cmp.Or(asked, "public")), nil
	}
	root, inside := strings.CutPrefix(asked, op.cfg.SitesDir+separator)
	if !inside || strings.HasPrefix(root, ".") {
		return "", "", fault.Field("root", "%s is not a folder for a site; give a path inside %s, or a relative one", asked, op.cfg.SitesDir)
	}
	if within(root, folder) {
		return folder, root, nil
	}
	return root, root, nil
}

// refuseSharedFolder keeps one site from serving or purging another's files.
func (op *operation) refuseSharedFolder(domain, folder string) error {
	for _, other := range op.others(domain) {
		if folder != "" && other.Folder != "" && (within(folder, other.Folder) || within(other.Folder, folder)) {
			return fault.New(fault.Conflict, "the folder %s overlaps that of the site %s; each site needs its own",
				filepath.Join(op.cfg.SitesDir, folder), other.Domain).With("site", other.Domain)
		}
	}
	return nil
}

// missingContent lists the folders of a site's root that do not exist yet. A new root also gets a placeholder page.
func (op *operation) missingContent(r record) ([]undo.Made, error) {
	if r.Root == "" {
		return nil, nil
	}
	var missing []undo.Made
	var name string
	for part := range strings.SplitSeq(r.Root, separator) {
		name = filepath.Join(name, part)
		path := filepath.Join(op.cfg.SitesDir, name)
		info, err := os.Lstat(path)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			missing = append(missing, undo.Made{Dir: op.cfg.SitesDir, Name: name})
		case err != nil:
			return nil, fault.Field("root", "%w", err)
		case !info.IsDir():
			name, err = op.followLink(path, info, r)
			if err != nil {
				return nil, err
			}
		}
	}
	if len(missing) > 0 && !within(name, r.Folder) {
		return nil, fault.Field("root", "%s does not exist, and the agent creates nothing outside the site's folder", filepath.Join(op.cfg.SitesDir, name))
	}
	if len(missing) > 0 {
		page := fmt.Sprintf("<!doctype html>\n<title>%s</title>\n<p>%[1]s is ready.</p>\n", r.Domain)
		missing = append(missing, undo.Made{Dir: op.cfg.SitesDir, Name: filepath.Join(name, "index.html"), Content: []byte(page)})
	}
	return missing, nil
}

// followLink returns the folder that a link on the way to a site's root leads to, relative to the sites folder.
// It fails if the web server would not follow the link.
func (op *operation) followLink(path string, link fs.FileInfo, r record) (string, error) {
	sites, err := filepath.EvalSymlinks(op.cfg.SitesDir)
	if err != nil {
		return "", err
	}
	folder, err := os.Stat(path)
	if err != nil || !folder.IsDir() {
		return "", fault.Field("root", "%s is neither a folder nor a link to one", path)
	}
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", fault.Field("root", "%w", err)
	}
	apartFromSites := !within(target, sites) && !within(sites, strings.TrimSuffix(target, separator))
	isOwnFolder := within(filepath.Join(op.cfg.SitesDir, r.Folder), path)
	allowed := within(target, filepath.Join(sites, r.Folder)) || (op.cfg.FollowOwnedLinks && apartFromSites && !isOwnFolder)
	if !allowed {
		return "", fault.Field("root", "%s is a link to %s, which is outside the site's folder; move the files into the folder", path, target)
	}
	if !sameOwner(link, folder) {
		return "", fault.Field("root", "the link %s has another owner than its target, so the web server would not follow it; "+
			"give it the same owner with chown -h", path)
	}
	return filepath.Rel(sites, target)
}

// planMarker gives an existing site its marker at any change, because any change may be the one that turns links on.
func (c *change) planMarker() {
	if folder, err := undo.OpenFolder(c.cfg.SitesDir, filepath.Clean(c.next.Folder)); err == nil {
		_ = folder.Close()
		c.content = c.missingMarker(c.next)
	}
}

// missingMarker lists the file by which Apache tells that a link stays in a site's folder, unless that file exists.
func (op *operation) missingMarker(r record) []undo.Made {
	name := filepath.Join(r.Folder, op.vhost(r).Marker())
	if r.Root == "" || op.layout.Server != vhost.Apache || op.cfg.FollowOwnedLinks || exists(filepath.Join(op.cfg.SitesDir, name)) {
		return nil
	}
	return []undo.Made{{Dir: op.cfg.SitesDir, Name: name, Content: []byte("Apache uses this file to keep links inside this folder. Please leave it here.\n")}}
}

func makeContent(content []undo.Made) error {
	for _, made := range content {
		if err := makeOne(made); err != nil {
			return fmt.Errorf("cannot create %s: %w", filepath.Join(made.Dir, made.Name), err)
		}
	}
	return nil
}

// makeOne creates one folder or file. It sets the mode explicitly, so that the umask does not apply. It works only
// through open folders and files, because a customer could replace any name on the way with a link.
func makeOne(made undo.Made) error {
	parent, err := undo.OpenFolder(made.Dir, filepath.Dir(made.Name))
	if err != nil {
		return err
	}
	defer parent.Close()
	name := filepath.Base(made.Name)
	if made.Content != nil {
		f, err := parent.OpenFile(name, os.O_CREATE|os.O_EXCL|os.O_WRONLY, publicFile)
		if err != nil {
			return err
		}
		_, err = f.Write(made.Content)
		return errors.Join(err, f.Chmod(publicFile), f.Close())
	}
	if err := parent.Mkdir(name, publicDir); err != nil {
		return err
	}
	folder, err := undo.OpenFolder(made.Dir, made.Name)
	if err != nil {
		return err
	}
	defer folder.Close()
	return folder.Chmod(".", publicDir)
}

// removeFolder removes a site's folder. It follows no link, either in the folder's path or inside the folder, even
// if the link stays within the sites folder.
func removeFolder(sitesDir, folder string) error {
	parent, err := undo.OpenFolder(sitesDir, filepath.Dir(folder))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer parent.Close()
	return parent.RemoveAll(filepath.Base(folder))
}

func sameOwner(a, b fs.FileInfo) bool { return ownershipOf(a).user == ownershipOf(b).user }
