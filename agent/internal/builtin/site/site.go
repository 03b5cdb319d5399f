// Package site creates, secures and deletes web sites on nginx and Apache.
//
// One change runs at a time. A change reaches the live configuration only after the web server has accepted a trial
// copy. It is committed only once the web server answers for the site. Until then, an undo record on disk can
// restore everything. The package never changes a file that the agent did not write.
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
	// changeLock is held by the one change that is running, whatever its job's lane.
	changeLock chan struct{}

	// mu guards cache. cache holds the live sites, or is nil if they must be read again.
	mu    sync.Mutex
	cache []record
}

// New returns the sites whose records are under stateDir. It touches nothing.
func New(cfg Config, stateDir string, services *service.Set) *Sites {
	return &Sites{
		cfg: cfg.withDefaults(), dir: filepath.Join(stateDir, "sites"), services: services,
		changeLock: make(chan struct{}, 1),
	}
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
	if s.cache != nil {
		return s.cache
	}
	// A record that cannot be read is skipped here. The next change reports the error.
	all, err := s.records()
	live := slices.DeleteFunc(all, func(r record) bool { return r.Deleted })
	if err == nil {
		s.cache = live
	}
	return live
}

func (s *Sites) invalidateCache() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cache = nil
}

// recordFormat is the format that each change writes. An agent of v0.1.0 refuses it and changes no site. That agent
// would drop a site's passwords and include file at a renewal, and remove from the shared file what other sites need.
const recordFormat = 2

// record is what the agent remembers of a site.
type record struct {
	Format  int          `json:"format"`
	Domain  string       `json:"domain"`
	Aliases []string     `json:"aliases,omitempty"`
	Server  vhost.Server `json:"web_server,omitempty"`
	// Folder belongs to the site, and a purge removes it. Root is the part of Folder that is served.
	// Both are relative to the sites folder.
	Folder      string       `json:"folder,omitempty"`
	Root        string       `json:"root,omitempty"`
	PHP         string       `json:"php_fpm,omitempty"`
	ProxyTo     string       `json:"proxy_to,omitempty"`
	Certificate *Certificate `json:"certificate,omitempty"`
	// Pool is the pool that was asked for, whose address is PHP.
	Pool commandspec.PHPPool `json:"php_pool,omitempty"`
	// Settings name the users of basic_auth, and hold no password.
	Settings  commandspec.SiteSettings `json:"settings,omitzero"`
	Passwords passwords                `json:"passwords,omitzero"`
	// Include is the path of the operator's file. IncludeSHA256 is the hash of the edited file that was last loaded.
	Include       string `json:"include,omitempty"`
	IncludeSHA256 string `json:"include_sha256,omitempty"`
	// Deleted marks a record that only remembers Folder and Include, for a later purge.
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

// records returns every readable record, even if it also returns an error.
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
		err = errors.Join(err, readErr)
		if found {
			all = append(all, r)
		}
	}
	return all, err
}
