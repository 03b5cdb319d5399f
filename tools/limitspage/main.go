// Command limitspage writes docs/limits.md from the constants in every limits.go of the
// module, and their comments, so that the page cannot disagree with the code.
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
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"
)

const heading = `<!-- Written by "make generate". Edit the constants in the limits.go files. -->

# Limits

The default bounds on sizes, counts and times. Each is a constant in the file that its section links to.
`

func main() {
	if len(os.Args) != 3 {
		fmt.Fprintln(os.Stderr, "usage: limitspage MODULE_FOLDER OUTPUT_FILE")
		os.Exit(2)
	}
	page, err := render(os.DirFS(os.Args[1]))
	if err == nil {
		err = os.WriteFile(os.Args[2], []byte(page), 0o644) //nolint:gosec // a page of the manual
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "limitspage:", err)
		os.Exit(1)
	}
}

// sharedLimits holds the limits that most users meet, so it comes first on the page.
const sharedLimits = "internal/base/wirelimit/limits.go"

func render(module fs.FS) (string, error) {
	names, err := find(module)
	if err != nil {
		return "", err
	}
	fset := token.NewFileSet()
	config := &types.Config{Importer: importer.ForCompiler(fset, "gc", exportData)}
	var page strings.Builder
	page.WriteString(heading)
	for _, name := range names {
		source, err := fs.ReadFile(module, name)
		if err != nil {
			return "", err
		}
		file, err := parser.ParseFile(fset, name, source, parser.ParseComments)
		if err != nil {
			return "", err
		}
		// The file is checked alone, so a limit cannot depend on the rest of its package.
		pkg, err := config.Check(file.Name.Name, fset, []*ast.File{file}, nil)
		if err != nil {
			return "", err
		}
		if err := writeSections(&page, name, file, pkg.Scope()); err != nil {
			return "", err
		}
	}
	return page.String(), nil
}

// find lists the module's limits.go files.
func find(module fs.FS) ([]string, error) {
	var names []string
	err := fs.WalkDir(module, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && strings.HasPrefix(entry.Name(), "."):
			return fs.SkipDir
		case name == sharedLimits:
			names = slices.Insert(names, 0, name)
		case entry.Name() == "limits.go":
			names = append(names, name)
		}
		return nil
	})
	return names, err
}

// writeSections writes one table for each group of constants. The first sentence of the
// group's comment is its title.
func writeSections(page io.Writer, name string, file *ast.File, scope *types.Scope) error {
	for _, decl := range file.Decls {
		group, ok := decl.(*ast.GenDecl)
		if !ok || group.Tok != token.CONST {
			continue
		}
		title, _, _ := strings.Cut(oneLine(group.Doc)+" ", ". ")
		if !group.Lparen.IsValid() || group.Doc == nil {
			return fmt.Errorf("%s: put each limit in a const ( ) group, with a comment that is the group's title", name)
		}
		fmt.Fprintf(page, "\n## [%s](../%s)\n\n| limit | value | what it bounds, and why |\n|---|--:|---|\n", title, name)
		for _, spec := range group.Specs {
			spec := spec.(*ast.ValueSpec)
			for _, limit := range spec.Names {
				if spec.Doc == nil {
					return fmt.Errorf("%s: %s has no comment; give its reason", name, limit)
				}
				fmt.Fprintf(page, "| `%s` | %s | %s |\n", limit, formatValue(scope.Lookup(limit.Name).(*types.Const)), oneLine(spec.Doc))
			}
		}
	}
	return nil
}

func oneLine(comment *ast.CommentGroup) string {
	return strings.ReplaceAll(strings.Join(strings.Fields(comment.Text()), " "), "|", `\|`)
}

type unit struct {
	size int64
	name string
}

func formatValue(c *types.Const) string {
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
			return groupDigits(n/u.size) + u.name
		}
	}
	return groupDigits(n)
}

func groupDigits(n int64) string {
	if n < 1000 {
		return strconv.FormatInt(n, 10)
	}
	return fmt.Sprintf("%s,%03d", groupDigits(n/1000), n%1000)
}

// exportData opens a package's export data. It asks the go command, because a program that was built with
// -trimpath does not know where Go is installed.
func exportData(path string) (io.ReadCloser, error) {
	file, err := exec.Command("go", "list", "-export", "-f", "{{.Export}}", path).Output()
	if err != nil {
		return nil, err
	}
	return os.Open(strings.TrimSpace(string(file)))
}
