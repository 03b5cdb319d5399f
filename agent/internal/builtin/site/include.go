package site

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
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

// emptyInclude is what the agent puts in a new include file. The agent never writes the file again.
const emptyInclude = `# Put your own directives for this site here. They go inside its server block or virtual host.
# The agent keeps this file. Repeat the site's SITE_CREATE to test the file and load it.
`

// includePath returns where a site's include file is. A live site keeps the path that it was first given.
func (op *operation) includePath(domain string) string {
	if known := op.find(domain); known != nil && known.Include != "" && !known.Deleted {
		return known.Include
	}
	return filepath.Join(op.cfg.IncludeDir, vhost.Stem(domain)+".conf")
}

// planInclude creates a missing include file, and records the hash of one that the operator has edited. The hash is
// part of the site's version. So after an edit, the next change has the web server test the file and load it.
func (c *change) planInclude() error {
	path := c.includePath(c.next.Domain)
	if known := c.find(c.next.Domain); c.next.Deleted && known != nil && known.Include != "" {
		path = known.Include
	}
	text, err := readInclude(path)
	if err != nil {
		return err
	}
	edited := text != nil && string(text) != emptyInclude
	c.next.Include = path
	c.next.IncludeSHA256 = ""
	switch {
	case c.next.Deleted && !edited:
		if text != nil {
			c.commit = append(c.commit, undo.Edit{Path: path, Mode: privateFile, Old: text})
		}
		return nil
	case !exists(path):
		c.stage = append(c.stage, undo.Edit{Path: path, Mode: privateFile, New: []byte(emptyInclude)})
	case edited && !c.next.Deleted:
		sum := sha256.Sum256(text)
		c.next.IncludeSHA256 = hex.EncodeToString(sum[:])
		if bytes.Contains(text, []byte("\r")) && !bytes.Contains(text, []byte("\n")) {
			c.warnings = append(c.warnings, path+" ends its lines with CR alone, so the web server reads it as one line; save it with LF or CRLF")
		}
	}
	return nil
}

// readInclude returns nil if there is no file. The operator may have made the file a link.
func readInclude(path string) ([]byte, error) {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular() || info.Size() > SiteIncludeBytes:
		return nil, fault.New(fault.WrongState, "the include file %s must be a regular file of at most %d bytes", path, SiteIncludeBytes)
	}
	return os.ReadFile(path)
}

// dropsBrokenInclude reports whether a failed test names the include file of the site that the change deletes.
func (c *change) dropsBrokenInclude(failure error) bool {
	return c.next.Deleted && c.old != nil && c.old.Include != "" && strings.Contains(failure.Error(), c.old.Include)
}

// explainInclude adds the cause to a failed test of the configuration, if that is an include file's byte order mark.
// The web server's own message shows the mark as nothing, or as part of a directive's name.
func (op *operation) explainInclude(failure error) error {
	for _, r := range op.records {
		if r.Include == "" || !strings.Contains(failure.Error(), r.Include) {
			continue
		}
		text, _ := readInclude(r.Include)
		for _, mark := range []string{"\xef\xbb\xbf", "\xff\xfe", "\xfe\xff"} {
			if bytes.HasPrefix(text, []byte(mark)) {
				return fmt.Errorf("%s begins with a byte order mark, so save it as UTF-8 without one: %w", r.Include, failure)
			}
		}
	}
	return failure
}
