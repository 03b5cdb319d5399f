// Package site creates, secures and deletes web sites on nginx and Apache.
//
// One change runs at a time. It reaches the live configuration only after the web
// server has accepted a trial copy, it counts only once the server answers for the
// site, and until then an undo record on disk can put everything back. No file
// that the agent did not write is changed.
package site

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/service"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/undo"
	"github.com/yakgate/yakgate/commandspec"
	agentv1 "github.com/yakgate/yakgate/proto/yakpanel/agent/v1"
)

// Sites are the sites of one host.
type Sites struct {
	cfg      Config
	dir      string
	services *service.Set
	// turn is held by the one change that runs, whatever its job's lane.
	turn chan struct{}

	// mu guards known, which is the live sites, or nil until they are read again.
	mu    sync.Mutex
	known []record
}

// New returns the sites whose records are under stateDir. It touches nothing.
func New(cfg Config, stateDir string, services *service.Set) *Sites {
	return &Sites{cfg: cfg.withDefaults(), dir: filepath.Join(stateDir, "sites"), services: services, turn: make(chan struct{}, 1)}
}

// Commands returns SITE_CREATE and SITE_DELETE.
func (s *Sites) Commands() []command.Command {
	return []command.Command{
		{Spec: commandspec.MustBuiltin(commandspec.SiteCreate), Run: s.create},
		{Spec: commandspec.MustBuiltin(commandspec.SiteDelete), Run: s.delete},
	}
}

// Describe adds the sites to a host's description. It never waits for a change.
func (s *Sites) Describe(host *agentv1.Host) {
	for _, r := range s.live() {
		site := &agentv1.Site{Domain: r.Domain, Aliases: slices.Clone(r.Aliases), WebServer: string(r.Server), Kind: r.kind()}
		if r.Certificate != nil {
			site.Certificate = r.Certificate.Name
		}
		host.Sites = append(host.Sites, site)
	}
}

func (s *Sites) live() []record {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.known != nil {
		return s.known
	}
	// A record that cannot be read hides only itself here. The next change reports it.
	all, err := s.records()
	live := slices.DeleteFunc(all, func(r record) bool { return r.Deleted })
	if err == nil {
		s.known = live
	}
	return live
}

func (s *Sites) forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.known = nil
}

const recordFormat = 1

// record is what the agent remembers of a site.
type record struct {
	Format  int          `json:"format"`
	Domain  string       `json:"domain"`
	Aliases []string     `json:"aliases,omitempty"`
	Server  vhost.Server `json:"web_server,omitempty"`
	// Folder is what belongs to the site and goes with a purge, and Root is the
	// part that is served. Both are relative to the sites folder.
	Folder      string       `json:"folder,omitempty"`
	Root        string       `json:"root,omitempty"`
	PHP         string       `json:"php_fpm,omitempty"`
	ProxyTo     string       `json:"proxy_to,omitempty"`
	Certificate *Certificate `json:"certificate,omitempty"`
	// Deleted marks a record that only remembers Folder, for a later purge.
	Deleted bool `json:"deleted,omitempty"`
}

func (r record) names() []string { return append([]string{r.Domain}, r.Aliases...) }

func (r record) kind() string {
	switch {
	case r.ProxyTo != "":
		return "proxy"
	case r.PHP != "":
		return "php"
	}
	return "static"
}

func (s *Sites) recordPath(domain string) string {
	return filepath.Join(s.dir, vhost.Stem(domain)+".json")
}

func (s *Sites) undoPath() string { return filepath.Join(s.dir, "undo") }

// records returns all that can be read, even beside an error.
func (s *Sites) records() ([]record, error) {
	all := []record{}
	files, err := os.ReadDir(s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return all, nil
	}
	for _, file := range files {
		if !strings.HasSuffix(file.Name(), ".json") {
			continue
		}
		var r record
		found, readErr := undo.ReadJSON(filepath.Join(s.dir, file.Name()), recordFormat, &r)
		if err = errors.Join(err, readErr); found {
			all = append(all, r)
		}
	}
	return all, err
}
