package compat

import (
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/txtar"

	"github.com/fedgate/fedgate/internal/lab"
)

const (
	module = "github.com/fedgate/fedgate/"
	// apiFile has the release's declarations as source. Export data would be of one version of Go.
	apiFile = "api.txtar.gz"
)

func TestGoAPI(t *testing.T) {
	t.Parallel()
	lab.Need(t)
	eachRelease(t, func(t *testing.T, r release) {
		for _, change := range r.apiBreaks(t) {
			t.Error(change)
		}
	})
}

// apiBreaks returns the incompatible changes from the release to today's source, built with flags.
func (r release) apiBreaks(t *testing.T, flags ...string) (breaks []string) {
	old := &declarations{fset: token.NewFileSet(), files: map[string][]*ast.File{}, checked: map[string]*types.Package{}}
	old.today = compiled(t, old.fset, flags)
	for _, file := range txtar.Parse(r.read(t, apiFile)).Files {
		syntax, err := parser.ParseFile(old.fset, file.Name, file.Data, 0)
		lab.Must(t, err)
		dir := module + path.Dir(file.Name)
		old.files[dir] = append(old.files[dir], syntax)
	}

	// apidiff knows another package's type only by its name, so the internal types that
	// public packages hand out are compared too.
	exposed := exposure{}
	for name := range old.files {
		if !strings.Contains(name, "/internal/") {
			pkg, _ := old.Import(name)
			if exposed[pkg] == nil {
				exposed[pkg] = map[string]bool{}
			}
			for _, name := range pkg.Scope().Names() {
				exposed.addObject(pkg.Scope().Lookup(name))
			}
		}
	}
	if len(exposed) == 0 {
		t.Fatalf("%s declares nothing", apiFile)
	}
	subject := regexp.MustCompile(`\w+`) // of "(*T).Method: removed" and the like
	for pkg, names := range exposed {
		now, err := old.today.Import(pkg.Path())
		if err != nil {
			breaks = append(breaks, pkg.Path()+": removed")
			continue
		}
		for _, change := range apidiff.Changes(pkg, now).Changes {
			if !change.Compatible && (!strings.Contains(pkg.Path(), "/internal/") || names[subject.FindString(change.Message)]) {
				breaks = append(breaks, pkg.Path()+": "+change.Message)
			}
		}
	}
	return breaks
}

// compiled imports today's packages, and all that they use.
func compiled(t *testing.T, fset *token.FileSet, flags []string) types.Importer {
	cmd := exec.Command("go", "list", "-export", "-deps", "-buildvcs=false", "-f", "{{.ImportPath}} {{.Export}}")
	cmd.Args = append(append(cmd.Args, flags...), module+"...")
	cmd.Env, cmd.Stderr = append(cmd.Environ(), "CGO_ENABLED=0"), os.Stderr
	lab.Binary(t) // which tells go test that the result depends on all of the source
	listing, err := cmd.Output()
	lab.Must(t, err)
	files := map[string]string{}
	for line := range strings.SplitSeq(string(listing), "\n") {
		name, file, _ := strings.Cut(line, " ")
		files[name] = file
	}
	return importer.ForCompiler(fset, "gc", func(name string) (io.ReadCloser, error) { return os.Open(files[name]) })
}

// declarations imports a release's own packages from their source, and others as they are today.
type declarations struct {
	fset    *token.FileSet
	files   map[string][]*ast.File
	checked map[string]*types.Package
	today   types.Importer
}

func (d *declarations) Import(name string) (*types.Package, error) {
	if d.files[name] == nil {
		return d.today.Import(name)
	}
	if d.checked[name] == nil {
		// A dependency may have gone since. If the API had its types, they show as changed.
		config := types.Config{Importer: d, IgnoreFuncBodies: true, Error: func(error) {}}
		d.checked[name], _ = config.Check(name, d.fset, d.files[name], nil)
	}
	return d.checked[name], nil
}

// exposure holds the types of this module that another module can reach, by package.
type exposure map[*types.Package]map[string]bool

func (e exposure) addObject(o types.Object) {
	if field, ok := o.(*types.Var); o.Exported() || ok && field.Embedded() {
		e.addType(o.Type())
	}
}

// addName reports whether o is new, and ours.
func (e exposure) addName(o types.Object) bool {
	pkg := o.Pkg()
	if pkg == nil || !strings.HasPrefix(pkg.Path(), module) || e[pkg][o.Name()] {
		return false
	}
	if e[pkg] == nil {
		e[pkg] = map[string]bool{}
	}
	e[pkg][o.Name()] = true
	return true
}

func (e exposure) addType(t types.Type) {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		for arg := range t.TypeArgs().Types() {
			e.addType(arg)
		}
		if e.addName(t.Obj()) {
			e.addType(t.Underlying())
			for method := range t.Methods() {
				e.addObject(method)
			}
		}
	case *types.Struct:
		for field := range t.Fields() {
			e.addObject(field)
		}
	case *types.Interface:
		for method := range t.Methods() {
			e.addObject(method)
		}
	case *types.Signature:
		for _, list := range []*types.Tuple{t.Params(), t.Results()} {
			for v := range list.Variables() {
				e.addType(v.Type())
			}
		}
	case *types.Map:
		e.addType(t.Key())
		e.addType(t.Elem())
	case interface{ Elem() types.Type }:
		e.addType(t.Elem())
	}
}
