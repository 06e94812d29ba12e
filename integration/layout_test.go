package integration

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

	"kvd/internal/testutil"
)

// layers lists the top-level folders from the top. Code imports from its own folder
// and from the layers below. Tests may import anything.
var layers = [][]string{
	{"integration", "bench"},
	{"cmd"},
	{"client"},
	{"proto"},
	{"service"},
	{"raftfsm"},
	{"session", "watch"},
	{"store"},
	{"internal"},
}

// behindTheService is what front-ends may reach only through package service.
var behindTheService = []string{"raftfsm", "session", "watch"}

// notAnAPI is what a package's doc must say if other modules could import it.
const notAnAPI = "a part of the kvd server and no supported API"

func topFolder(dir string) string {
	top, _, _ := strings.Cut(dir, "/")
	return top
}

func layerOf(top string) int {
	return slices.IndexFunc(layers, func(layer []string) bool { return slices.Contains(layer, top) })
}

// checkImport says why the package in one directory may not import the one in another.
func checkImport(from, to string) error {
	fromTop, toTop := topFolder(from), topFolder(to)
	switch {
	case layerOf(fromTop) < 0 || layerOf(toTop) < 0:
		return fmt.Errorf("%s imports %s, and one of them is in no layer", from, to)
	case fromTop != toTop && layerOf(toTop) <= layerOf(fromTop):
		return fmt.Errorf("%s imports %s, which is not in a lower layer", from, to)
	case fromTop == "proto" && slices.Contains(behindTheService, toTop):
		return fmt.Errorf("%s imports %s, and should go through the service", from, to)
	}
	return nil
}

// sourcePackage is the files of one directory, whatever their build tags, without its tests.
type sourcePackage struct {
	name, doc string
	imports   []string // directories of this module
}

// readPackages parses the files itself, so that Go's test cache notices a change to them.
func readPackages(t *testing.T) map[string]*sourcePackage {
	module := os.DirFS("..")
	packages := map[string]*sourcePackage{}
	err := fs.WalkDir(module, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if entry.IsDir() && name != "." && strings.HasPrefix(entry.Name(), ".") {
			return fs.SkipDir
		}
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		source, err := fs.ReadFile(module, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.ImportsOnly|parser.ParseComments)
		if err != nil {
			return err
		}
		dir := path.Dir(name)
		if packages[dir] == nil {
			packages[dir] = &sourcePackage{name: file.Name.Name}
		}
		p := packages[dir]
		p.doc += strings.Join(strings.Fields(file.Doc.Text()), " ")
		for _, spec := range file.Imports {
			if imported, own := strings.CutPrefix(testutil.Value(strconv.Unquote(spec.Path.Value)), "kvd/"); own {
				p.imports = append(p.imports, imported)
			}
		}
		return nil
	})
	testutil.Must(t, err)
	if p := packages["proto/httpapi"]; p == nil || !slices.Contains(p.imports, "service") {
		t.Fatalf("the sources were not found: %v", packages)
	}
	return packages
}

func TestImportsPointDownTheLayers(t *testing.T) {
	t.Parallel()
	for dir, p := range readPackages(t) {
		if layerOf(topFolder(dir)) < 0 {
			t.Errorf("%s is in no layer", dir)
		}
		for _, imported := range p.imports {
			if err := checkImport(dir, imported); err != nil {
				t.Error(err)
			}
		}
	}
}

func TestImportCheckCanFail(t *testing.T) {
	t.Parallel()
	for _, wrong := range [][2]string{
		{"store/tree", "session"},
		{"session", "watch"},
		{"internal/kverr", "store"},
		{"service", "proto/wire"},
		{"proto/obig/txn", "raftfsm"},
		{"proto/httpapi", "raftfsm/datadir"},
		{"cmd/kvd/cli", "elsewhere"},
	} {
		if checkImport(wrong[0], wrong[1]) == nil {
			t.Errorf("%s may import %s", wrong[0], wrong[1])
		}
	}
}

// A program that imports the client must not get raft and bbolt with it.
func TestClientLinksNothingOfTheServer(t *testing.T) {
	t.Parallel()
	packages := readPackages(t)
	linked := []string{"client"}
	for i := 0; i < len(linked); i++ {
		for _, imported := range packages[linked[i]].imports {
			if top := topFolder(imported); top != "proto" && top != "internal" {
				t.Errorf("the client links %s, through %s", imported, linked[i])
			} else if !slices.Contains(linked, imported) {
				linked = append(linked, imported)
			}
		}
	}
}

func TestOnlyTheClientPassesForAnAPI(t *testing.T) {
	t.Parallel()
	for dir, p := range readPackages(t) {
		isInternal := slices.Contains(strings.Split(dir, "/"), "internal")
		isInModule := topFolder(dir) != "bench"
		importable := p.name != "main" && isInModule && !isInternal
		if importable && dir != "client" && !strings.Contains(p.doc, notAnAPI) {
			t.Errorf("the doc of %s does not say that it is %q", dir, notAnAPI)
		}
	}
}
