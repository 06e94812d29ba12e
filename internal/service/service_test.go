package service_test

import (
	"testing"

	"kvd/internal/service"
	"kvd/internal/service/servicetest"
	"kvd/internal/store"
	"kvd/internal/store/tree"
)

func write(s *service.Service, ops ...tree.Op) (rev store.Revision, err error) {
	done := make(chan struct{})
	s.WriteFiles(ops, func(r store.Revision, e error) { rev, err = r, e; close(done) })
	<-done
	return rev, err
}

func set(t testing.TB, s *service.Service, path, value string) store.Revision {
	t.Helper()
	rev, err := write(s, tree.Op{Path: path, Cas: tree.Clobber, Value: []byte(value)})
	if err != nil {
		t.Fatalf("set %s: %v", path, err)
	}
	return rev
}

func get(t testing.TB, s *service.Service, path string) (value string, rev store.Revision) {
	t.Helper()
	err := s.Node().Confirm(t.Context())
	if err == nil {
		err = s.View(func(v *store.View) error {
			file, err := tree.Get(v, path)
			value, rev = string(file.Value), file.Rev
			return err
		})
	}
	if err != nil {
		t.Fatalf("get %s: %v", path, err)
	}
	return value, rev
}

func TestEveryNodeWritesAndReadsTheLatest(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 3)
	for i := range 60 {
		want := set(t, c.Nodes[i%3], "/a", "x")
		if _, got := get(t, c.Nodes[(i+1+i/3%2)%3], "/a"); got != want {
			t.Fatalf("round %d: read revision %d after writing %d", i, got, want)
		}
	}
}

func TestSingleNodeKeepsItsDataAcrossRestart(t *testing.T) {
	t.Parallel()
	c := servicetest.NewCluster(t, 1)
	want := set(t, c.Nodes[0], "/a", "x")
	c.Stop(0)
	if value, rev := get(t, c.Restart(0), "/a"); value != "x" || rev != want {
		t.Fatalf("got %q at %d, want x at %d", value, rev, want)
	}
}
