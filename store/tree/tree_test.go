package tree

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
	"kvd/store/storetest"
)

func plant(t *testing.T, paths ...string) *store.Store {
	s := storetest.Open(t)
	storetest.Update(t, s, func(b *store.Batch) {
		for _, path := range paths {
			Put(b, path, []byte(path), "")
		}
	})
	return s
}

func walk(t *testing.T, s *store.Store, pattern string, pause bool) (paths []string) {
	glob, err := ParseGlob(pattern)
	if err != nil {
		t.Fatal(err)
	}
	w := NewWalk(glob)
	for done := false; !done; {
		storetest.View(t, s, func(v *store.View) {
			done = w.Step(v, func(path string, _ File) bool { paths = append(paths, path); return !pause })
		})
	}
	return paths
}

func TestPaths(t *testing.T) {
	longest := "/" + strings.Repeat("a", limits.Path-1)
	for want, paths := range map[error][]string{
		nil:               {"/", "/a", "/A.b-9/..", longest},
		kverr.ErrBadPath:  {"", "a", "xa", "//", "/a/", "/a//b", "/a_b", "/a b", "/é", "/*", "/a\x01b"},
		kverr.ErrTooLarge: {longest + "a"},
	} {
		for _, path := range paths {
			if err := CheckPath(path); !errors.Is(err, want) {
				t.Errorf("%.20q: %v, want %v", path, err, want)
			}
		}
	}
}

func TestWalkMatchesInTreeOrder(t *testing.T) {
	s := plant(t, "/d.e", "/d-e", "/d/z", "/d/m/n/o", "/dd", "/x/o")
	for pattern, want := range map[string]string{
		"/**":     "/d/m/n/o /d/z /d-e /d.e /dd /x/o",
		"/*":      "/d-e /d.e /dd",
		"/d*":     "/d-e /d.e /dd",
		"/d?e":    "/d-e /d.e",
		"/?.e":    "/d.e",
		"/*/?":    "/d/z /x/o",
		"/**o":    "/d/m/n/o /x/o",
		"/d/**/z": "",
		"/d":      "",
		"/dd":     "/dd",
		"/":       "",
	} {
		for _, pause := range []bool{false, true} {
			if got := strings.Join(walk(t, s, pattern, pause), " "); got != want {
				t.Errorf("%s: %q, want %q", pattern, got, want)
			}
		}
	}
}

func TestLongWalksAndListingsResume(t *testing.T) {
	var paths, names []string
	for i := range 3 * stepKeys {
		names = append(names, fmt.Sprintf("%05d", i))
		paths = append(paths, "/d/"+names[i]+"/a", "/d/"+names[i]+"/b")
	}
	s := plant(t, paths...)
	if got := walk(t, s, "/d/**", false); !slices.Equal(got, paths) {
		t.Errorf("walked %d of %d files", len(got), len(paths))
	}
	if got := walk(t, s, "/d/*", false); got != nil {
		t.Errorf("directories matched: %v", got)
	}
	var listed []string
	listing := NewListing("/d")
	for done := false; !done; {
		storetest.View(t, s, func(v *store.View) {
			done = listing.Step(v, func(name string, _ bool) bool {
				listed = append(listed, name)
				return true
			})
		})
	}
	if !slices.Equal(listed, names) {
		t.Errorf("listed %d of %d names", len(listed), len(names))
	}
}

func TestCostlyGlobEndsAStepEarly(t *testing.T) {
	long := "/" + strings.Repeat("a", limits.Path-2)
	s, costly := plant(t, long+"1", long+"2", long+"3"), "/**"+strings.Repeat("b", 4090)
	glob, _ := ParseGlob(costly)
	w, steps := NewWalk(glob), 0
	for done := false; !done; steps++ {
		storetest.View(t, s, func(v *store.View) { done = w.Step(v, nil) })
	}
	if steps != 4 {
		t.Errorf("three keys took %d steps, want one each and one for the end", steps)
	}
}

func TestEvaluateRefusesWhatTheTreeForbids(t *testing.T) {
	s := plant(t, "/pad", "/d/f") // /d/f has revision 2
	for _, c := range []struct {
		op   Op
		want error
	}{
		{Op{Path: "/d/f", Cas: 2}, nil},
		{Op{Path: "/d/f", Cas: Clobber}, nil},
		{Op{Path: "/d/f", Cas: Missing}, kverr.ErrCASMismatch},
		{Op{Path: "/d/f", Cas: 3}, kverr.ErrCASMismatch},
		{Op{Path: "/d/f", Cas: 3, OrLater: true}, nil},
		{Op{Path: "/d/f", Cas: 1, OrLater: true}, kverr.ErrCASMismatch},
		{Op{Path: "/new", Cas: -2, OrLater: true}, kverr.ErrCASMismatch},
		{Op{Path: "/d", Cas: 7}, kverr.ErrIsDir},
		{Op{Path: "/", Cas: Clobber, Action: Delete}, kverr.ErrIsDir},
		{Op{Path: "/d/f/g/h", Cas: 7}, kverr.ErrNotDir},
		{Op{Path: "/d/f/g", Cas: Clobber, Action: Delete}, nil},
	} {
		storetest.Update(t, s, func(b *store.Batch) {
			if _, err := c.op.Evaluate(b); !errors.Is(err, c.want) {
				t.Errorf("%+v: %v, want %v", c.op, err, c.want)
			}
		})
	}
}

// matches is the definition of a glob, as a table of prefixes.
func matches(pattern, path string) bool {
	reach := make([]bool, len(path)+1)
	reach[0] = true
	for pattern != "" {
		token := pattern[:1]
		if strings.HasPrefix(pattern, "**") {
			token = "**"
		}
		pattern = pattern[len(token):]
		next := make([]bool, len(reach))
		for i := range next {
			fits := i > 0 && (token == "**" || token == path[i-1:i] || (path[i-1] != '/' && (token == "*" || token == "?")))
			if token[0] == '*' {
				next[i] = reach[i] || (fits && next[i-1])
			} else {
				next[i] = fits && reach[i-1]
			}
		}
		reach = next
	}
	return reach[len(path)]
}

func FuzzGlob(f *testing.F) {
	f.Add("/a/**/b?.*", "/a/x/y/bc.d")
	f.Add("/a/*", "/a/b/c")
	f.Add("/***", "/a")
	f.Add("/[a]", "/a")
	f.Add("/"+strings.Repeat("**a", 200)+"b", "/"+strings.Repeat("a", 600)) // exponential for a backtracker
	f.Fuzz(func(t *testing.T, pattern, path string) {
		glob, err := ParseGlob(pattern)
		if err != nil || CheckPath(path) != nil {
			return
		}
		if want := matches(pattern, path); glob.Match(path) != want || glob.MatchKey(appendKey(nil, path)) != want {
			t.Fatalf("%q against %q should be %v", pattern, path, want)
		}
	})
}
