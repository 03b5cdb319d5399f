package site

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/yakgate/yakgate/agent/command"
	"github.com/yakgate/yakgate/agent/internal/builtin/site/vhost"
)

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
	Uncovered []string `json:"uncovered,omitempty"`
	Repairs   []string `json:"repairs,omitempty"`
	// Warnings say why visitors may not get the site, or who else may read its logs.
	Warnings []string `json:"warnings,omitempty"`
	// UpstreamError says why the site's upstream or PHP pool did not accept a connection.
	UpstreamError string `json:"upstream_error,omitempty"`
	DryRun        bool   `json:"dry_run,omitempty"`
	WouldChange   bool   `json:"would_change,omitempty"`
	Diff          string `json:"diff,omitempty"`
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
		if filepath.Base(edit.Path) == vhost.DefaultsFile {
			fmt.Fprintf(&text, "update %s\n", edit.Path) // It copies the operator's directives, which may hold secrets.
			continue
		}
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
	r := report{Domain: c.next.Domain, WebServer: c.layout.Server, Repairs: c.repairs, Warnings: c.warnings, UpstreamError: c.upstreamError}
	if !c.next.Deleted {
		site := c.vhost(c.next)
		r.Kind = c.next.kind()
		r.Root = site.Root
		r.Uncovered = site.Uncovered
		r.Settings = c.next.settings(c.cfg.SitesDir)
		r.IncludeFile = c.next.Include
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
	for _, warning := range r.Warnings {
		summary += "; warning: " + warning
	}
	data, err := json.Marshal(r)
	return command.Result{Summary: summary, Changed: changed, Artifacts: c.artifacts, Data: data}, err
}
