package service_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store/tree"
)

// fill writes count files in dir, and returns their paths in order.
func fill(t *testing.T, s *service.Service, dir string, count int) (paths []string) {
	var ops []tree.Op
	for i := range count {
		paths = append(paths, fmt.Sprintf("%s/%05d", dir, i))
		ops = append(ops, servicetest.SetOp(paths[i], "old"))
	}
	servicetest.Write(t, s, ops...)
	return paths
}

// fickle returns a receiver that gives every kind of verdict, and calls keep for
// each entry that it takes.
func fickle(seed uint64, keep func(service.Entry)) func(service.Entry) service.Verdict {
	random := rand.New(rand.NewPCG(seed, 0))
	return func(entry service.Entry) service.Verdict {
		n := random.IntN(20)
		if n < 2 {
			return service.PutBack
		}
		keep(entry)
		if n == 2 {
			return service.Stop
		}
		return service.Continue
	}
}

func TestListingShowsOneRevisionWhateverItsReceiverSays(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	paths := fill(t, s, "/d", 2500) // more than one view takes
	glob := testutil.Value(tree.ParseGlob("/d/*"))
	pages := map[service.Page][]string{
		{}:                          paths,
		{Offset: 1100, Limit: 1200}: paths[1100:2300],
		{Offset: 2499, Limit: 5}:    paths[2499:],
		{Offset: 2500}:              nil,
		{Limit: service.NoEntries}:  nil,
	}
	listings := map[service.Page]*service.Listing{}
	for page := range pages {
		listings[page] = testutil.Value(servicetest.Latest(t, s).Walk(glob, page))
		defer listings[page].Close()
	}
	servicetest.Write(t, s,
		servicetest.DeleteOp(paths[2000]), servicetest.SetOp(paths[2001], "new"), servicetest.SetOp("/d/z", "new"))

	for page, want := range pages {
		var got []string
		take := fickle(1, func(entry service.Entry) {
			got = append(got, entry.Path)
			if string(entry.File.Value) != "old" {
				t.Errorf("%s holds %q", entry.Path, entry.File.Value)
			}
		})
		for done := false; !done; {
			done = testutil.Value(listings[page].Step(take))
		}
		if !slices.Equal(got, want) {
			t.Errorf("page %+v has %d entries, want %d, or they differ", page, len(got), len(want))
		}
	}
}

func TestDirectoryIsPagedByName(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	for _, path := range []string{"/d/a", "/d/b/x", "/d/b/y", "/d/c", "/d/e"} {
		servicetest.Set(t, s, path, "in "+path)
	}
	for from, want := range map[string]string{
		"":   `a:"in /d/a" b/ next "c"`,
		"b":  `b/ c:"in /d/c" next "e"`,
		"bb": `c:"in /d/c" e:"in /d/e" next ""`,
		"f":  `next ""`,
	} {
		listing := testutil.Value(servicetest.Latest(t, s).ListFiles("/d", from))
		got := ""
		next, err := listing.Take(2, func(entry service.Entry) {
			if entry.IsDir {
				got += entry.Path + "/ "
			} else {
				got += fmt.Sprintf("%s:%q ", entry.Path, entry.File.Value)
			}
		})
		listing.Close()
		got += fmt.Sprintf("next %q", next)
		if err != nil || got != want {
			t.Errorf("from %q: %s, %v; want %s", from, got, err, want)
		}
	}
}

func TestOnlyADirectoryCanBeListed(t *testing.T) {
	t.Parallel()
	s := servicetest.Start(t)
	servicetest.Set(t, s, "/file", "")
	state := servicetest.Latest(t, s)
	for dir, want := range map[string]error{
		"/file": kverr.ErrNotDir, "/missing": service.ErrNoEntry, "": kverr.ErrBadPath, "no-slash": kverr.ErrBadPath,
	} {
		_, namesErr := state.ListNames(dir, service.Page{})
		_, filesErr := state.ListFiles(dir, "")
		for _, err := range []error{namesErr, filesErr} {
			if !errors.Is(err, want) || (dir == "/file" && errors.Is(err, service.ErrNoEntry)) {
				t.Errorf("%q: got %v, want %v", dir, err, want)
			}
		}
	}
}
