package layout

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/fstest"
)

const module = "github.com/yakgate/yakgate/"

// A pkg is the source of one package, without its tests.
type pkg []*ast.File

// skipped lists the folders that hold no product code.
var skipped = []string{"test", "examples", "tools", "bench"}

// parse reads the files itself, so that those of every platform count, and so that a
// change to any of them voids a cached result.
func parse(t *testing.T, root fs.FS) map[string]pkg {
	t.Helper()
	packages := map[string]pkg{}
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || name == ".":
			return err
		case entry.IsDir() && (entry.Name() == "testdata" || entry.Name()[0] == '.' || slices.Contains(skipped, name)):
			return fs.SkipDir
		case !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		source, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.ParseComments|parser.SkipObjectResolution)
		packages[path.Dir(name)] = append(packages[path.Dir(name)], file)
		return err
	})
	if err != nil || len(packages) == 0 {
		t.Fatalf("read %d packages: %v", len(packages), err)
	}
	return packages
}

func parseModule(t *testing.T) map[string]pkg { return parse(t, os.DirFS("../..")) }

func within(name, root string) bool { return name == root || strings.HasPrefix(name, root+"/") }

// imports returns the module's own packages that a file imports, by the name that the
// file uses for each.
func imports(file *ast.File) map[string]string {
	ours := map[string]string{}
	for _, spec := range file.Imports {
		full, _ := strconv.Unquote(spec.Path.Value)
		if imported, ok := strings.CutPrefix(full, module); ok && spec.Name != nil {
			ours[spec.Name.Name] = imported
		} else if ok {
			ours[path.Base(imported)] = imported
		}
	}
	return ours
}

// required lists the top-level folders that must hold the real code.
var required = []string{"api", "cmd", "enrollment", "gateway", "jobs", "proto", "signing"}

// ownFunctions counts the functions of a package that do more than hand their work to
// another package of the module.
func (p pkg) ownFunctions() (own, all int) {
	for _, file := range p {
		for _, decl := range file.Decls {
			switch decl := decl.(type) {
			case *ast.FuncDecl:
				all++
				if !forwards(decl, imports(file)) {
					own++
				}
			case *ast.GenDecl:
				for _, spec := range decl.Specs {
					if alias, ok := spec.(*ast.TypeSpec); ok && alias.Assign.IsValid() {
						all++
					}
				}
			}
		}
	}
	return own, all
}

// forwards reports whether a function is only a call of one of the imported packages.
func forwards(fn *ast.FuncDecl, imported map[string]string) bool {
	if fn.Body == nil || len(fn.Body.List) != 1 {
		return false
	}
	var expr ast.Expr
	switch statement := fn.Body.List[0].(type) {
	case *ast.ExprStmt:
		expr = statement.X
	case *ast.ReturnStmt:
		if len(statement.Results) == 1 {
			expr = statement.Results[0]
		}
	}
	call, ok := expr.(*ast.CallExpr)
	if !ok {
		return false
	}
	selector, ok := call.Fun.(*ast.SelectorExpr)
	if !ok {
		return false
	}
	name, ok := selector.X.(*ast.Ident)
	return ok && imported[name.Name] != ""
}

// checkRealCode refuses a folder that has no code, or in which most declarations only
// forward to code that lives elsewhere.
func checkRealCode(packages map[string]pkg, folder string) error {
	own, all := 0, 0
	for name, p := range packages {
		if within(name, folder) {
			someOwn, some := p.ownFunctions()
			own, all = own+someOwn, all+some
		}
	}
	switch {
	case all == 0:
		return fmt.Errorf("%s/ is missing or has no Go code, and the top level must have it", folder)
	case 2*own <= all:
		return fmt.Errorf("%s/ is a facade: %d of its %d declarations only forward; move the code into it", folder, all-own, all)
	}
	return nil
}

func TestTheRequiredFoldersHoldRealCode(t *testing.T) {
	packages := parseModule(t)
	for _, folder := range required {
		if err := checkRealCode(packages, folder); err != nil {
			t.Error(err)
		}
		// Real code further down does not excuse a facade at the top.
		if top := map[string]pkg{folder: packages[folder]}; slices.Contains(Public, folder) {
			if err := checkRealCode(top, folder); err != nil {
				t.Error(err)
			}
		}
	}
	for _, name := range []string{"buf.yaml", "buf.gen.yaml", "go.mod", "go.sum", "README.md"} {
		if _, err := os.Stat("../../" + name); err != nil {
			t.Error(err)
		}
	}
}

func TestAFacadeIsToldFromRealCode(t *testing.T) {
	const head = "package p\nimport \"" + module + "internal/real\"\n"
	packages := parse(t, fstest.MapFS{
		"jobs/a.go":    {Data: []byte(head + "type Job = real.Job\nfunc New() *Job { return real.New() }\nfunc Max() int { return 1 }")},
		"signing/a.go": {Data: []byte(head + "func Sign() int { n := real.Count(); return n + 1 }")},
	})
	for folder, want := range map[string]string{"jobs": "is a facade", "gateway": "is missing", "signing": "<nil>"} {
		if got := fmt.Sprint(checkRealCode(packages, folder)); !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %q", folder, got, want)
		}
	}
}

func TestInternalIsShortAndRepeatsNoTopLevelName(t *testing.T) {
	const most = 12
	entries, err := os.ReadDir("../../internal")
	if err != nil || len(entries) > most {
		t.Errorf("internal/ has %d entries, and %d is the most: %v", len(entries), most, err)
	}
	for _, entry := range entries {
		if _, err := os.Stat("../../" + entry.Name()); err == nil {
			t.Errorf("%s is both at the top level and in internal/", entry.Name())
		}
	}
}

// Go lets users import any package outside an internal folder, so each of those that is
// not promised must say so.
func TestAnImportablePackageIsPromisedOrSaysThatItIsNot(t *testing.T) {
	packages := parseModule(t)
	for _, name := range slices.Sorted(maps.Keys(packages)) {
		if slices.Contains(strings.Split(name, "/"), "internal") || within(name, "cmd") {
			continue
		}
		var doc string
		for _, file := range packages[name] {
			doc += strings.Join(strings.Fields(file.Doc.Text()), " ")
		}
		if disclaims := strings.Contains(doc, "carries no promise"); disclaims == slices.Contains(Public, name) {
			t.Errorf(`%s must either be listed in Public, or say in its package comment that it "carries no promise"`, name)
		}
	}
}
