// Package layout holds the rule that gives the module its shape: imports point
// down one table. It has only tests.
package layout

import (
	"fmt"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const module = "github.com/yakgate/yakgate/"

// A family is a package in the table with its children, which may all import each
// other. Beyond that it may import only rows below its own. Names leave out
// "internal/", so the agent library and its private parts are one family.
var rows = [][]string{
	{"cmd/yakgate", "cmd/yak-agent"},
	{"cli"},
	{"server"},
	{"config", "term"},
	// Edges.
	{"api", "gateway", "console", "webhook", "adapters/opamp", "adapters/loongcollector", "adapters/replicante", "adapters/bee"},
	// Workflows.
	{"enrollment", "batch", "rollout", "query", "backup", "renewal"},
	{"jobs"},
	{"fleet", "access"},
	{"audit"},
	// Libraries that users link into their own programs, which must stay light.
	{"agent", "api/client"},
	// Base.
	{"store", "signing", "commandspec", "rows", "waves", "selector"},
	// Ground.
	{"telemetry", "config/textfile", "redact"},
	{"fault"},
	{"proto", "limits", "version"},
}

// barred lists what a family may not import although it is below.
var barred = map[string][]string{"agent": {"store", "signing/keyring"}}

var exempt = []string{"test", "examples", "internal/testbed"}

// public lists what users may import, and so what every release must keep working.
var public = []string{"cmd", "agent", "api/client", "commandspec", "proto"}

func within(pkg, root string) bool { return pkg == root || strings.HasPrefix(pkg, root+"/") }

func withinAny(pkg string, roots []string) bool {
	return slices.ContainsFunc(roots, func(root string) bool { return within(pkg, root) })
}

// familyOf finds the longest entry of the table that holds the package.
func familyOf(pkg string) (family string, row int) {
	pkg = strings.TrimPrefix(pkg, "internal/")
	for i, names := range rows {
		for _, name := range names {
			if within(pkg, name) && len(name) > len(family) {
				family, row = name, i
			}
		}
	}
	return family, row
}

func checkImport(pkg, imported string) error {
	from, fromRow := familyOf(pkg)
	to, toRow := familyOf(imported)
	switch {
	case to == "":
		return fmt.Errorf("%s imports %s, which is for tests or has no row", pkg, imported)
	case withinAny(strings.TrimPrefix(imported, "internal/"), barred[from]):
		return fmt.Errorf("%s imports %s, which must stay out of %s", pkg, imported, from)
	case from != to && toRow <= fromRow:
		return fmt.Errorf("%s imports %s, which is not on a lower row", pkg, imported)
	}
	return nil
}

// TestImportsPointDown reads the files itself, so that those of every platform
// count, and so that a change to any of them voids a cached result.
func TestImportsPointDown(t *testing.T) {
	root, checked := os.DirFS("../.."), 0
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		if entry.IsDir() {
			_, noModule := fs.Stat(root, name+"/go.mod")
			if noModule == nil || entry.Name() == "testdata" || entry.Name()[0] == '.' || withinAny(name, exempt) {
				return fs.SkipDir
			}
			return nil
		}
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		pkg := path.Dir(name)
		if family, _ := familyOf(pkg); family == "" {
			t.Errorf("%s has no row; add it to the table in this file", pkg)
			return nil
		}
		if !within(pkg, "internal") && !withinAny(pkg, public) {
			t.Errorf("users could import %s; move it under internal/", pkg)
		}
		source, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.ImportsOnly)
		if err != nil {
			return err
		}
		for _, spec := range file.Imports {
			full, _ := strconv.Unquote(spec.Path.Value)
			if imported, ours := strings.CutPrefix(full, module); ours {
				checked++
				if err := checkImport(pkg, imported); err != nil {
					t.Errorf("%s: %v", name, err)
				}
			}
		}
		return nil
	})
	if err != nil || checked == 0 {
		t.Fatalf("checked %d imports: %v", checked, err)
	}
}

func TestTheRuleTellsGoodImportsFromBad(t *testing.T) {
	for _, c := range []struct {
		pkg, imported string
		allowed       bool
	}{
		{"jobs", "store", true},
		{"store", "jobs", false},
		{"api", "gateway", false},
		{"adapters/bee", "adapters/opamp", false},
		{"store/boltstore", "store/storetest", true},
		{"jobs/lifecycle", "jobs", true},
		{"internal/server", "internal/config", true},
		{"internal/cli", "agent", true},
		{"api/client", "signing", true},
		{"api/client", "api", false},
		{"api/client", "audit", false},
		{"internal/agent/journal", "signing", true},
		{"internal/agent/journal", "signing/keyring", false},
		{"agent", "store/boltstore", false},
		{"agent", "audit", false},
		{"jobs", "internal/testbed", false},
	} {
		if err := checkImport(c.pkg, c.imported); (err == nil) != c.allowed {
			t.Errorf("%s importing %s: allowed should be %v, and the rule says %v", c.pkg, c.imported, c.allowed, err)
		}
	}
}
