package site

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/process"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/internal/base/backoff"
)

// A site's logs belong to the agent's user, and only the log folder's group may also read them. The web server's
// workers need no rights to them, because the main process opens them. So a PHP pool that runs as the workers' user
// cannot read them either.
const (
	logPrefix             = "yakgate-"
	logMode   fs.FileMode = 0o640
	// otherUsers are the permission bits of users who are neither the owner nor in the group.
	otherUsers fs.FileMode = 0o007
)

// logName captures the name of a site's log at the start of a file's name.
const logName = `^(` + logPrefix + `.+\.(?:access|error)\.log)`

var (
	// siteLog matches a log, or a copy that logrotate made. A purge removes these.
	siteLog = regexp.MustCompile(logName + `(?:[.-][0-9-]+(?:\.(?:gz|bz2|xz|zst))?)?$`)
	// anyLogCopy also matches copies with other endings. These are all closed to other users.
	anyLogCopy = regexp.MustCompile(logName)
)

func (c Config) logPaths(domain string) (access, errorLog string) {
	stem := filepath.Join(c.LogDir, logPrefix+vhost.Stem(domain))
	return stem + ".access.log", stem + ".error.log"
}

// createLogs creates a site's missing logs. The web server would create them readable by all, even for a test.
func (c Config) createLogs(domain string) error {
	dir, err := os.Stat(c.LogDir)
	if err != nil {
		return err
	}
	access, errorLog := c.logPaths(domain)
	for _, path := range []string{access, errorLog} {
		f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, privateFile)
		if errors.Is(err, fs.ErrExist) {
			continue
		} else if err != nil {
			return err
		}
		_ = f.Chown(-1, ownershipOf(dir).group) // An agent that is not root may not be in that group.
		if err := errors.Join(f.Chmod(logMode), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// isExposed reports whether a log is open to another user. A file with a second name may not be a log at all.
func isExposed(info fs.FileInfo) bool {
	o := ownershipOf(info)
	return info.Mode().IsRegular() && o.links == 1 && (info.Mode()&otherUsers != 0 || os.Geteuid() == 0 && o.user != 0)
}

// protectLogs closes the logs of all sites to other users, rotated copies included. v0.1.0 left them readable by all,
// and nginx gives them to its workers' user each time that it reopens them.
func (c Config) protectLogs() error {
	entries, err := os.ReadDir(c.LogDir)
	for _, entry := range entries {
		if !anyLogCopy.MatchString(entry.Name()) {
			continue
		}
		if info, statErr := entry.Info(); statErr == nil && isExposed(info) {
			if protectErr := protectLog(filepath.Join(c.LogDir, entry.Name())); err == nil && !errors.Is(protectErr, fs.ErrNotExist) {
				err = protectErr
			}
		}
	}
	if err != nil {
		return fmt.Errorf("other users may be able to read the sites' logs: %w", err)
	}
	return nil
}

// protectLog works through the open file, because on some hosts the workers' user can put a link in the log folder.
func protectLog(path string) error {
	f, err := os.OpenFile(path, os.O_RDONLY|openNoLink, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil || !isExposed(info) {
		return err
	}
	return errors.Join(f.Chown(os.Geteuid(), -1), f.Chmod(info.Mode().Perm()&^otherUsers))
}

// logFiles returns the paths of a site's logs and of their rotated copies.
func (c Config) logFiles(domain string) []string {
	access, errorLog := c.logPaths(domain)
	paths := []string{access, errorLog}
	entries, _ := os.ReadDir(c.LogDir)
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), logPrefix+vhost.Stem(domain)) {
			continue
		}
		if m := siteLog.FindStringSubmatch(entry.Name()); m != nil && m[0] != m[1] && slices.Contains(paths[:2], filepath.Join(c.LogDir, m[1])) {
			paths = append(paths, filepath.Join(c.LogDir, entry.Name()))
		}
	}
	return paths
}

func (c Config) removeLogs(domain string) error {
	var err error
	for _, path := range c.logFiles(domain) {
		err = errors.Join(err, undo.Write(path, 0, nil))
	}
	return err
}

// GuardLogs keeps the sites' logs closed to other users until ctx ends. It checks all logs when it starts. After that
// it checks them when the log folder has changed, or when one log is open, because nginx opens all of them at once.
func (s *Sites) GuardLogs(ctx context.Context, log *slog.Logger) {
	var cfg Config
	var server vhost.Server
	var checked time.Time // This is the log folder's modification time when the logs were last checked.
	due, lastError := true, ""
	for ok := true; ok; ok = backoff.Sleep(ctx, LogCheckInterval) == nil {
		live := s.live()
		if len(live) == 0 {
			continue
		}
		if server != live[0].Server {
			found, err := s.services.Get(string(live[0].Server))
			if err == nil {
				cfg, err = s.cfg.forServer(live[0].Server, found.ConfigFile())
			}
			if err != nil {
				continue // The next change reports the error.
			}
			server = live[0].Server
		}
		// nginx's workers open the logs after its main process. The wait for the next round gives them time to.
		if !due || rotating() {
			access, _ := cfg.logPaths(live[0].Domain)
			info, err := os.Lstat(access)
			due = due || err == nil && isExposed(info) || !modTime(cfg.LogDir).Equal(checked)
			continue
		}
		due = false
		checked = modTime(cfg.LogDir)
		if err := cfg.protectLogs(); err != nil && err.Error() != lastError {
			lastError = err.Error()
			log.Warn("cannot close the sites' logs to other users", "error", err)
		}
	}
}

func modTime(dir string) time.Time {
	info, err := os.Stat(dir)
	if err != nil {
		return time.Time{}
	}
	return info.ModTime()
}

// rotating reports whether the host's own logrotate is running. Any user can give a process that name.
func rotating() bool {
	const logrotate = "logrotate"
	return slices.ContainsFunc(process.List(), func(p process.Info) bool {
		if p.Name != logrotate || p.InContainer() {
			return false
		}
		dir := fmt.Sprintf("/proc/%d", p.PID)
		program, _ := os.Readlink(dir + "/exe")
		info, err := os.Stat(dir)
		return err == nil && ownershipOf(info).user == 0 && filepath.Base(program) == logrotate
	})
}
