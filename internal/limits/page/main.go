// Command page writes docs/limits.md from the constants of package limits and
// their comments, so that the page cannot disagree with the code.
package main

import (
	"fmt"
	"go/ast"
	"go/constant"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

const heading = `<!-- Written by "make generate" from internal/limits. Edit the constants there. -->

# Limits

The default bounds on sizes, counts and times. Each is a constant in ` + "`internal/limits`" + `.

| area | limit | value | what it bounds, and why |
|---|---|--:|---|
`

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: page PACKAGE_FOLDER OUTPUT_FILE")
		os.Exit(2)
	}
	page, err := render(os.Args[1])
	if err == nil {
		err = os.WriteFile(os.Args[2], []byte(page), 0o644) //nolint:gosec // a page of the manual
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "page:", err)
		os.Exit(1)
	}
}

func render(dir string) (string, error) {
	fset := token.NewFileSet()
	files, err := parse(fset, dir)
	if err != nil {
		return "", err
	}
	pkg, err := (&types.Config{Importer: importer.ForCompiler(fset, "gc", compiled)}).Check("limits", fset, files, nil)
	if err != nil {
		return "", err
	}
	var page strings.Builder
	page.WriteString(heading)
	for _, file := range files {
		for _, decl := range file.Decls {
			group, ok := decl.(*ast.GenDecl)
			if !ok || group.Tok != token.CONST {
				continue
			}
			for _, spec := range group.Specs {
				spec := spec.(*ast.ValueSpec)
				area, reason := oneLine(group.Doc), oneLine(spec.Doc)
				if !group.Lparen.IsValid() {
					area, reason = "", area
				}
				area, _, _ = strings.Cut(area+" ", ". ")
				for _, name := range spec.Names {
					if !name.IsExported() {
						continue
					}
					if reason == "" {
						return "", fmt.Errorf("%s: %s has no comment; give its reason", fset.Position(name.Pos()), name)
					}
					value := spell(pkg.Scope().Lookup(name.Name).(*types.Const))
					fmt.Fprintf(&page, "| %s | `%s` | %s | %s |\n", strings.TrimSpace(area), name, value, reason)
				}
			}
		}
	}
	return page.String(), nil
}

// parse puts limits.go, which holds what most users meet, before the other files.
func parse(fset *token.FileSet, dir string) ([]*ast.File, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var first, rest []*ast.File
	for _, entry := range entries {
		name := entry.Name()
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			continue
		}
		file, err := parser.ParseFile(fset, filepath.Join(dir, name), nil, parser.ParseComments)
		if err != nil {
			return nil, err
		}
		if name == "limits.go" {
			first = append(first, file)
		} else {
			rest = append(rest, file)
		}
	}
	return append(first, rest...), nil
}

func oneLine(comment *ast.CommentGroup) string {
	return strings.ReplaceAll(strings.Join(strings.Fields(comment.Text()), " "), "|", `\|`)
}

type unit struct {
	size int64
	name string
}

func spell(c *types.Const) string {
	n, whole := constant.Int64Val(constant.ToInt(c.Val()))
	if !whole {
		return c.Val().String()
	}
	var units []unit
	switch {
	case c.Type().String() == "time.Duration":
		units = []unit{
			{int64(24 * time.Hour), " d"}, {int64(time.Hour), " h"}, {int64(time.Minute), " min"},
			{int64(time.Second), " s"}, {int64(time.Millisecond), " ms"}, {1, " ns"},
		}
	case strings.Contains(c.Name(), "Bytes"):
		units = []unit{{1 << 30, " GiB"}, {1 << 20, " MiB"}, {1 << 10, " KiB"}, {1, " bytes"}}
	}
	for _, u := range units {
		if n%u.size == 0 {
			return grouped(n/u.size) + u.name
		}
	}
	return grouped(n)
}

func grouped(n int64) string {
	if n < 1000 {
		return strconv.FormatInt(n, 10)
	}
	return fmt.Sprintf("%s,%03d", grouped(n/1000), n%1000)
}

// compiled opens a package's export data. It asks the go command, because a program
// that was built with -trimpath does not know where Go is installed.
func compiled(path string) (io.ReadCloser, error) {
	file, err := exec.Command("go", "list", "-export", "-f", "{{.Export}}", path).Output()
	if err != nil {
		return nil, err
	}
	return os.Open(strings.TrimSpace(string(file)))
}
