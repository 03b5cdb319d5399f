package site

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/crypto/bcrypt"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/fault"
)

// unlistedDir lets anybody open a file whose name they know, and lets only the owner list the names.
const unlistedDir fs.FileMode = 0o711

// passwords are the users of a site that has basic_auth.
//
// The web server's workers must read the file, but the customers' scripts must not, and they may run as the same
// user. So the file's name cannot be guessed, its folder cannot be listed, and only the agent's user can read the
// configuration that names it.
type passwords struct {
	// Hashes maps each user to a bcrypt hash.
	Hashes map[string]string `json:"hashes,omitempty"`
	File   string            `json:"file,omitempty"`
}

func (p passwords) fileContent() []byte {
	var content []byte
	for _, user := range slices.Sorted(maps.Keys(p.Hashes)) {
		content = fmt.Appendf(content, "%s:%s\n", user, p.Hashes[user])
	}
	return content
}

// hashPasswords keeps each old hash that still matches its password, so that a repeated job changes nothing.
func (op *operation) hashPasswords(domain string, users []commandspec.SiteUser) (passwords, error) {
	if len(users) == 0 {
		return passwords{}, nil
	}
	var old passwords
	if site := op.site(domain); site != nil {
		old = site.Passwords
	}
	next := passwords{Hashes: map[string]string{}}
	for i, u := range users {
		field, hash := fmt.Sprintf("basic_auth[%d].password", i), []byte(old.Hashes[u.User])
		switch {
		case u.Password == commandspec.Redacted:
			return next, fault.Field(field, "this is the text that a job shows in place of a password; leave it out to keep the current one")
		case u.Password == "" && len(hash) == 0:
			return next, fault.Field(field, "is required, because the site has no user %s yet", u.User)
		case u.Password != "" && bcrypt.CompareHashAndPassword(hash, []byte(u.Password)) != nil:
			var err error
			hash, err = bcrypt.GenerateFromPassword([]byte(u.Password), SitePasswordCost)
			if err != nil {
				return next, fault.Field(field, "%w", err)
			}
		}
		next.Hashes[u.User] = string(hash)
	}
	sum := sha256.Sum256(next.fileContent()) // The hashes' random salts make this unpredictable.
	next.File = filepath.Join(filepath.Dir(op.server.ConfigFile()), "yakgate-passwords", fmt.Sprintf("%s.%x", vhost.Stem(domain), sum[:16]))
	return next, nil
}

// planPasswords writes the new password file before the configuration names it, and removes the old one afterwards.
func (c *change) planPasswords() error {
	next := c.next.Passwords
	if next.File != "" {
		if err := addEdit(&c.stage, next.File, publicFile, next.fileContent()); err != nil {
			return err
		}
	}
	if c.old != nil && c.old.Passwords.File != "" && c.old.Passwords.File != next.File {
		return addEdit(&c.commit, c.old.Passwords.File, publicFile, nil)
	}
	return nil
}

func (c *change) makePasswordDir() error {
	if c.next.Passwords.File == "" {
		return nil
	}
	dir := filepath.Dir(c.next.Passwords.File)
	if err := os.MkdirAll(dir, unlistedDir); err != nil {
		return err
	}
	return os.Chmod(dir, unlistedDir)
}

// configMode returns the mode of the site's configuration files. An undo restores the old content with this mode too.
func (c *change) configMode() fs.FileMode {
	if c.next.Passwords.File != "" || (c.old != nil && c.old.Passwords.File != "") {
		return privateFile
	}
	return publicFile
}
