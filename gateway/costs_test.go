package gateway

import (
	"cmp"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/yakgate/yakgate/gateway/internal/adapters/loongcollector"
	"github.com/yakgate/yakgate/gateway/internal/adapters/opamp"
	"github.com/yakgate/yakgate/internal/base/wirelimit"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

var (
	opampMessage = routeCost{wirelimit.FrameBytes, opamp.OpAMPTransfer}
	loongRequest = routeCost{loongcollector.LoongRequestBytes, wirelimit.RequestTime}
)

// ownPorts has the routes of the packages that serve a port of their own, and enforce their own limits.
var ownPorts = map[string]map[string]routeCost{
	"opamp": {
		"/v1/opamp": opampMessage,
		"GET /v1/opamp/packages/{tenant}/{server}/{sha256}": {},
	},
	"loongcollector": {
		"POST /agent/heartbeat":           loongRequest,
		"POST /agent/fetchconfig":         loongRequest,
		"POST /agent/fetchpipelineconfig": loongRequest,
		"POST /agent/fetchinstanceconfig": loongRequest,
		"POST /agent/reportstatus":        loongRequest,
	},
	"agentconn": {
		"POST /v1/enroll":           {wirelimit.FrameBytes, wirelimit.Handshake},
		"POST /v1/renew":            {wirelimit.FrameBytes, wirelimit.Handshake},
		"GET /v1/connect":           {},
		"GET /v1/packages/{sha256}": {},
		"GET /v1/install/{sha256}":  {},
	},
}

// sources is the code that serves HTTP.
type sources struct {
	files []*ast.File
	// constants has the value of each constant, by its package's name and its own.
	constants map[string]ast.Expr
}

func readSources(roots ...string) sources {
	s := sources{constants: map[string]ast.Expr{}}
	for _, root := range roots {
		expect.OK(filepath.WalkDir(root, func(name string, _ fs.DirEntry, err error) error {
			if strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go") && name != "costs.go" {
				s.files = append(s.files, expect.Must(parser.ParseFile(token.NewFileSet(), name, nil, 0)))
			}
			return err
		}))
	}
	for _, file := range s.files {
		for _, decl := range file.Decls {
			if group, ok := decl.(*ast.GenDecl); ok && group.Tok == token.CONST {
				for _, spec := range group.Specs {
					if value := spec.(*ast.ValueSpec); len(value.Values) > 0 {
						s.constants[file.Name.Name+"."+value.Names[0].Name] = value.Values[0]
					}
				}
			}
		}
	}
	return s
}

// text evaluates a string in a package. A variable stands for one segment of a path.
func (s sources) text(pkg string, e ast.Expr) string {
	switch e := e.(type) {
	case *ast.BasicLit:
		text, _ := strconv.Unquote(e.Value)
		return text
	case *ast.BinaryExpr:
		return s.text(pkg, e.X) + s.text(pkg, e.Y)
	case *ast.SelectorExpr:
		return s.text(fmt.Sprint(e.X), e.Sel)
	case *ast.Ident:
		return s.text(pkg, s.constants[pkg+"."+e.Name])
	}
	return "{variable}"
}

var (
	routePattern = regexp.MustCompile(`^([A-Z]+ )?/.`)
	wildcard     = regexp.MustCompile(`\{\w[^}]*\}`)
)

// routes finds what a file gives to a ServeMux, and the keys of its maps that name a method and a path.
func (s sources) routes(file *ast.File) (routes []string) {
	ast.Inspect(file, func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.CallExpr:
			if f, ok := n.Fun.(*ast.SelectorExpr); ok && strings.HasPrefix(f.Sel.Name, "Handle") && len(n.Args) == 2 {
				routes = append(routes, s.text(file.Name.Name, n.Args[0]))
			}
		case *ast.KeyValueExpr:
			if key := s.text(file.Name.Name, n.Key); !strings.HasPrefix(key, "/") {
				routes = append(routes, key)
			}
		}
		return true
	})
	return slices.DeleteFunc(routes, func(text string) bool { return !routePattern.MatchString(text) })
}

func TestEveryRouteHasARowInATableOfCosts(t *testing.T) {
	find, source, found := routeFinder(), readSources(".", "../api/server"), map[string]int{}
	for _, file := range source.files {
		pkg := file.Name.Name
		for _, route := range source.routes(file) {
			found[pkg]++
			_, listed := ownPorts[pkg][route]
			if ownPorts[pkg] == nil {
				method, path, _ := strings.Cut(route, "/")
				path = "/" + strings.TrimSuffix(wildcard.ReplaceAllString(path, "x"), "{$}")
				method = cmp.Or(strings.TrimSpace(method), http.MethodGet)
				listed = find(httptest.NewRequestWithContext(t.Context(), method, path, nil)) != ""
			}
			if !listed {
				t.Errorf("package %s serves %s, which has no row in routeCosts or ownPorts", pkg, route)
			}
		}
	}
	for pkg, rows := range ownPorts {
		if found[pkg] != len(rows) {
			t.Errorf("package %s serves %d routes, and has %d rows", pkg, found[pkg], len(rows))
		}
	}
	if found["gateway"] == 0 || found["console"] == 0 || found["rest"] == 0 {
		t.Errorf("the search found only these routes: %v", found)
	}
}

func TestThePageOfCostsHasEveryRoute(t *testing.T) {
	page := string(expect.Must(os.ReadFile("../docs/costs.md")))
	tables := append(slices.Collect(maps.Values(ownPorts)), routeCosts)
	for _, table := range tables {
		for route, cost := range table {
			body := fmt.Sprintf("%d KiB in %d s", cost.bytes>>10, cost.read/time.Second)
			if cost.bytes == 0 {
				body = "none"
			}
			row := regexp.MustCompile("(?im)^\\|[^|]*`" + regexp.QuoteMeta(route) + "`[^|]*\\| " + body + ` \|( [^|]+ \|){3}$`)
			if !row.MatchString(page) {
				t.Errorf("docs/costs.md needs a row for `%s`, with the body %q, a time, a rate and who is charged", route, body)
			}
		}
	}
}
