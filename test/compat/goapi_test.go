// Package compat holds the two promises: what was written against a release keeps
// working, and what a release stored keeps opening. It has only tests.
package compat

import (
	"cmp"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/yakgate/yakgate/test/compat/baseline"
	"github.com/yakgate/yakgate/test/harness"
	"github.com/yakgate/yakgate/test/layout"
	"github.com/yakgate/yakgate/test/testbed"
	"github.com/yakgate/yakgate/test/testbed/expect"
)

const module = "github.com/yakgate/yakgate/"

func TestPromisedGoAPI(t *testing.T) {
	t.Parallel()
	harness.Binary(t, "yakgate") // so that a change to any source file voids a cached result
	list := exec.Command("go", "list", "-export", "-f", "{{.ImportPath}} {{.Export}}")
	for _, pkg := range layout.Public {
		list.Args = append(list.Args, module+pkg)
	}
	list.Dir, list.Stderr = testbed.Root(t), t.Output()
	exports := map[string]string{}
	for line := range strings.Lines(string(expect.Must(list.Output()))) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	var public []*types.Package
	for _, path := range slices.Sorted(maps.Keys(exports)) {
		public = append(public, expect.Must(compiled.Import(path)))
	}
	baseline.Hold(t, "testdata/api/go.txt", goFacts(public))
}

// goAPI lists what packages export. Unlike apidiff, which compares another
// package's type by its name alone, it looks into each internal type that an alias,
// a field or a signature lets users reach.
type goAPI struct {
	facts   []string
	reached []*types.Named
}

func goFacts(public []*types.Package) []string {
	a := new(goAPI)
	for _, pkg := range public {
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() && !isMessageOrEnum(object) {
				a.object(object)
			}
		}
	}
	for i := 0; i < len(a.reached); i++ {
		a.members(a.reached[i])
	}
	return a.facts
}

// isMessageOrEnum finds what `buf breaking` holds already.
func isMessageOrEnum(object types.Object) bool {
	if !isGenerated(object.Pkg()) {
		return false
	}
	for _, method := range []string{"ProtoReflect", "Descriptor"} {
		if types.NewMethodSet(types.NewPointer(object.Type())).Lookup(nil, method) != nil {
			return true
		}
	}
	return false
}

func isGenerated(pkg *types.Package) bool { return strings.HasPrefix(pkg.Path(), module+"proto/") }

// qualifier leaves an internal package free to move.
func qualifier(pkg *types.Package) string {
	if strings.Contains(pkg.Path(), "/internal/") {
		return "internal/" + pkg.Name()
	}
	if isGenerated(pkg) {
		return pkg.Name()
	}
	return strings.TrimPrefix(pkg.Path(), module)
}

// releasedAs holds the baseline's name for each type that a release exposed only through
// an alias, and that has since moved into a public package.
var releasedAs = map[string]string{"signing.Identity": "internal/signing.Identity"}

func nameOf(object types.Object) string {
	name := qualifier(object.Pkg()) + "." + object.Name()
	return cmp.Or(releasedAs[name], name)
}

func (a *goAPI) add(format string, args ...any) {
	a.facts = append(a.facts, fmt.Sprintf(format, args...))
}

func (a *goAPI) object(object types.Object) {
	switch o := object.(type) {
	case *types.Const:
		a.add("%s const %s = %s", nameOf(o), a.spell(o.Type()), o.Val().ExactString())
	case *types.Var:
		a.add("%s var %s", nameOf(o), a.spell(o.Type()))
	case *types.Func:
		a.add("%s %s", nameOf(o), a.spell(o.Type()))
	case *types.TypeName:
		if spelled := a.spell(o.Type()); o.IsAlias() {
			a.add("%s = %s", nameOf(o), spelled)
		}
	}
}

func (a *goAPI) members(t *types.Named) {
	name := nameOf(t.Obj()) + a.typeParams(t.TypeParams())
	switch u := t.Underlying().(type) {
	case *types.Struct:
		a.add("%s struct", name)
		// One that shows no field is a handle, and is free to grow.
		if types.Comparable(t) && slices.ContainsFunc(slices.Collect(u.Fields()), (*types.Var).Exported) {
			a.add("%s can be compared", name)
		}
		a.fields(name, u)
	case *types.Interface:
		var names []string
		// The client of a gRPC service grows with the service.
		open := !isGenerated(t.Obj().Pkg())
		for method := range u.Methods() {
			names, open = append(names, method.Name()), open && method.Exported()
		}
		if a.add("%s interface", name); open {
			a.add("%s is implemented by {%s}", name, strings.Join(names, ", "))
		}
	default:
		a.add("%s %s", name, a.spell(u))
	}
	for receiver, of := range map[string]types.Type{name: t, "*" + name: types.NewPointer(t)} {
		for method := range types.NewMethodSet(of).Methods() {
			if method.Obj().Exported() {
				a.add("%s.%s method of %s: %s", name, method.Obj().Name(), strings.TrimSuffix(receiver, name)+"T", a.spell(method.Type()))
			}
		}
	}
}

func (a *goAPI) fields(name string, s *types.Struct) {
	for i := range s.NumFields() {
		field := s.Field(i)
		if inner, ok := field.Type().Underlying().(*types.Struct); ok && field.Embedded() {
			a.fields(name, inner)
		}
		if !field.Exported() {
			continue
		}
		a.add("%s.%s field %s", name, field.Name(), a.spell(field.Type()))
		// These are keys in args and in configuration files.
		for tag := range strings.FieldsSeq(s.Tag(i)) {
			key, _, _ := strings.Cut(strings.ReplaceAll(tag, `"`, ""), ",")
			a.add("%s.%s key %s", name, field.Name(), key)
		}
	}
}

// spell writes a type without the names of parameters, and notes those of ours in it.
func (a *goAPI) spell(t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		o := t.Obj()
		if o.Pkg() == nil {
			return o.Name()
		}
		if strings.HasPrefix(o.Pkg().Path(), module) && !isMessageOrEnum(o) && !slices.Contains(a.reached, t.Origin()) {
			a.reached = append(a.reached, t.Origin())
		}
		var args []string
		for arg := range t.TypeArgs().Types() {
			args = append(args, a.spell(arg))
		}
		return nameOf(o) + bracketed(args)
	case *types.Pointer:
		return "*" + a.spell(t.Elem())
	case *types.Slice:
		return "[]" + a.spell(t.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), a.spell(t.Elem()))
	case *types.Map:
		return "map[" + a.spell(t.Key()) + "]" + a.spell(t.Elem())
	case *types.Chan:
		return map[types.ChanDir]string{types.SendRecv: "chan ", types.SendOnly: "chan<- ", types.RecvOnly: "<-chan "}[t.Dir()] + a.spell(t.Elem())
	case *types.Signature:
		return "func" + a.typeParams(t.TypeParams()) + a.tuple(t.Params(), t.Variadic()) + strings.TrimSuffix(" "+a.tuple(t.Results(), false), " ()")
	default:
		return types.TypeString(t, qualifier)
	}
}

func (a *goAPI) tuple(t *types.Tuple, variadic bool) string {
	var all []string
	for v := range t.Variables() {
		all = append(all, a.spell(v.Type()))
	}
	if last := len(all) - 1; variadic {
		all[last] = "..." + strings.TrimPrefix(all[last], "[]")
	}
	return "(" + strings.Join(all, ", ") + ")"
}

func (a *goAPI) typeParams(list *types.TypeParamList) string {
	var all []string
	for p := range list.TypeParams() {
		all = append(all, p.Obj().Name()+" "+a.spell(p.Constraint()))
	}
	return bracketed(all)
}

func bracketed(list []string) string {
	if len(list) == 0 {
		return ""
	}
	return "[" + strings.Join(list, ", ") + "]"
}

type importOnly struct{ *types.Package }

func (i importOnly) Import(string) (*types.Package, error) { return i.Package, nil }

func TestTheGoAPICheckTellsABreakFromAnAddition(t *testing.T) {
	// The internal package, and after the bar the public one.
	const source = `type Config struct { Dir string "yaml:\"dir\""; Deep Deep }; type Deep struct { N int }; type Unseen struct { X int }
		| import "in"; type Settings = in.Config; const Most = 1; type Job interface { ID() string }
		type Client struct { Name string }; func (c Client) Close() {}; func New(name string) *Client { return nil }`
	facts := func(source string) []string {
		var pkg *types.Package
		for i, text := range strings.Split(source, "|") {
			name, files := []string{"in", "out"}[i], token.NewFileSet()
			file := expect.Must(parser.ParseFile(files, "", "package "+name+";"+text, 0))
			config := types.Config{Importer: importOnly{pkg}}
			pkg = expect.Must(config.Check(module+[]string{"internal/in", "out"}[i], files, []*ast.File{file}, nil))
		}
		return goFacts([]*types.Package{pkg})
	}
	for _, c := range []struct {
		from, to string
		breaks   bool
	}{
		{"Dir string", "Folder string", true},
		{`\"dir`, `\"folder`, true},
		{"N int", "N int64", true},
		{"Most = 1", "Most = 2", true},
		{"ID() string", "ID() string; Lane() string", true},
		{"Name string", "Name string; tags []string", true},
		{"c Client", "c *Client", true},
		{"name string", "name string, more ...int", true},
		{"func New", "func Open", true},
		{"N int", "N, M int", false},
		{"X int", "Y int", false},
		{"name string", "title string", false},
		{"func New", "func (c Client) Ping() {}; func Open() {}; func New", false},
	} {
		lost := baseline.Lost(strings.Join(facts(source), "\n"), facts(strings.Replace(source, c.from, c.to, 1)))
		if len(lost) > 0 != c.breaks {
			t.Errorf("%q to %q: lost %q", c.from, c.to, lost)
		}
	}
}
