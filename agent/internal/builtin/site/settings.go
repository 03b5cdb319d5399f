package site

import (
	"cmp"
	"context"
	"encoding/json"
	"path/filepath"
	"strings"

	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
	"github.com/yakgate/yakgate/agent/internal/builtin/sqlquery"
	"github.com/yakgate/yakgate/commandspec"
	"github.com/yakgate/yakgate/internal/base/rows"
)

// settings are a site's whole settings, without passwords. As the args of SITE_CREATE, they change nothing.
type settings struct {
	Domain  string    `json:"domain"`
	Aliases []string  `json:"aliases,omitempty"`
	Root    string    `json:"root,omitempty"`
	PHPFPM  shownPool `json:"php_fpm,omitempty"`
	ProxyTo string    `json:"proxy_to,omitempty"`
	commandspec.SiteSettings
}

// shownPool is a pool as a caller writes it, with true for the default.
type shownPool commandspec.PHPPool

func (p shownPool) MarshalJSON() ([]byte, error) {
	if commandspec.PHPPool(p) == commandspec.DefaultPHPPool {
		return json.Marshal(true)
	}
	return json.Marshal(string(p))
}

func (r record) settings(sitesDir string) settings {
	s := settings{
		Domain: r.Domain, Aliases: r.Aliases, PHPFPM: shownPool(cmp.Or(string(r.Pool), r.PHP)), ProxyTo: r.ProxyTo,
		SiteSettings: r.Settings.WithDefaults(),
	}
	switch {
	case r.Root == "":
	case r.Folder == vhost.Stem(r.Domain):
		s.Root, _ = filepath.Rel(r.Folder, r.Root) // Root lies in Folder.
	default:
		s.Root = filepath.Join(sitesDir, r.Root)
	}
	return s
}

// Table returns the table of each site's whole settings. It has no passwords and no hashes.
func (s *Sites) Table() sqlquery.Table {
	return sqlquery.Table{
		Name: "site_settings", Rows: s.settingsRows,
		Columns: sqlquery.Columns("domain text, aliases text, root text, php_fpm text, proxy_to text, " +
			"https_redirect integer, hsts text, max_body integer, timeout_sec integer, headers text, redirects text, " +
			"basic_auth text, deny text, suspended integer, include_file text, args text"),
	}
}

func (s *Sites) settingsRows(_ context.Context, yield func(...rows.Value) bool) error {
	for _, r := range s.live() {
		set := r.settings(s.cfg.SitesDir)
		args, err := json.Marshal(set)
		if err != nil {
			return err
		}
		var fields map[string]json.RawMessage
		if err := json.Unmarshal(args, &fields); err != nil {
			return err
		}
		asJSON := func(name string) rows.Value { return sqlquery.Optional(string(fields[name])) }
		var root string
		if r.Root != "" {
			root = filepath.Join(s.cfg.SitesDir, r.Root)
		}
		if !yield(
			rows.String(r.Domain), rows.String(strings.Join(r.Aliases, ",")), sqlquery.Optional(root),
			sqlquery.Optional(r.PHP), sqlquery.Optional(r.ProxyTo), sqlquery.Bool(set.HTTPSRedirect),
			sqlquery.Optional(set.HSTS.Header()), rows.Int(int64(set.MaxBody)), rows.Int(int64(set.TimeoutSec)),
			asJSON("headers"), asJSON("redirects"), asJSON("basic_auth"), asJSON("deny"),
			sqlquery.Bool(set.Suspended), sqlquery.Optional(r.Include), rows.String(string(args)),
		) {
			break
		}
	}
	return nil
}
