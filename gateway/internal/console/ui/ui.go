// Package ui holds the console's templates, stylesheets and scripts, which are all embedded, and
// computes what its charts and tables show. It never calls the API. It marks no text as safe,
// so html/template escapes everything that comes from an agent.
package ui

import (
	"bytes"
	"crypto/sha256"
	"embed"
	"encoding/hex"
	"html/template"
	"io/fs"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
	"time"
)

//go:embed templates assets
var files embed.FS

// regionPrefix begins the names of the templates that a live page renders again. Each
// fills the element whose ID is the template's name.
const regionPrefix = "live-"

// version changes with any asset, so that browsers may cache the assets for ever.
var version = sync.OnceValue(func() string {
	hash := sha256.New()
	names, _ := fs.Glob(files, "assets/*") // the pattern is valid, and the files are embedded
	for _, name := range names {
		content, _ := files.ReadFile(name)
		hash.Write(content)
	}
	return hex.EncodeToString(hash.Sum(nil)[:6])
})

// Templates are the console's pages, by the names of their files.
type Templates struct{ pages map[string]*template.Template }

// Parse reads each page together with the layout, the parts and the lists.
func Parse() (*Templates, error) {
	shared, err := template.New("layout.html").Funcs(functions()).
		ParseFS(files, "templates/layout.html", "templates/parts.html", "templates/lists.html")
	if err != nil {
		return nil, err
	}
	t := &Templates{pages: map[string]*template.Template{}}
	names, _ := fs.Glob(files, "templates/*.html") // the pattern is valid
	for _, name := range names {
		if shared.Lookup(path.Base(name)) != nil {
			continue
		}
		page, err := shared.Clone()
		if err == nil {
			page, err = page.ParseFS(files, name)
		}
		if err != nil {
			return nil, err
		}
		t.pages[strings.TrimSuffix(path.Base(name), ".html")] = page
	}
	return t, nil
}

// Page returns the template of a whole page.
func (t *Templates) Page(name string) *template.Template { return t.pages[name] }

// Regions returns the parts of a page that change while it is open.
func (t *Templates) Regions(name string) []*template.Template {
	return slices.DeleteFunc(t.pages[name].Templates(), func(part *template.Template) bool {
		// A name with "$" is a copy that html/template has made for escaping.
		return !strings.HasPrefix(part.Name(), regionPrefix) || strings.Contains(part.Name(), "$")
	})
}

// Assets serves the file that a route's {name} names.
func (t *Templates) Assets() http.Handler {
	// The system's table of MIME types may be missing or wrong.
	types := map[string]string{".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml"}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name := r.PathValue("name")
		content, err := files.ReadFile("assets/" + name)
		if err != nil {
			http.NotFound(w, r)
			return
		}
		if r.URL.Query().Get("v") == version() {
			w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
		}
		w.Header().Set("Content-Type", types[path.Ext(name)])
		http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(content))
	})
}
