package store

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/testutil"
)

// exported returns all that an export reads.
func exported(s *Store) ([]byte, error) {
	e, err := s.OpenExport(context.Background())
	if err != nil {
		return nil, err
	}
	defer e.Close()
	return io.ReadAll(e)
}

// rot changes a byte wherever the file of an open store holds text.
func rot(t *testing.T, s *Store, text string) {
	data := testutil.Value(os.ReadFile(s.path))
	file := testutil.Value(os.OpenFile(s.path, os.O_WRONLY, 0))
	defer file.Close()
	for at := range s.Usage().FileBytes {
		if bytes.HasPrefix(data[at:], []byte(text)) {
			testutil.Value(file.WriteAt([]byte("!"), at))
		}
	}
}

func filledStore(t *testing.T) *Store {
	s := open(t, tempPath(t), Options{})
	fill(t, s, 2000, strings.Repeat("old", 100))
	syncAll(t, s)
	return s
}

func TestExportShowsOneStateWhileTheStoreMovesOn(t *testing.T) {
	s := filledStore(t)
	want := hash(t, s)
	e := testutil.Value(s.OpenExport(t.Context()))
	for range 3 {
		fill(t, s, 2000, "new")
		syncAll(t, s)
	}
	during := s.Usage()
	image := testutil.Value(io.ReadAll(e))
	after := s.Usage()
	if during.Pinned < 600_000 || after.Pinned > 0 || after.Reusable < during.Pinned {
		t.Errorf("the usage is %+v during the export, and %+v after it", during, after)
	}
	if int64(len(image)) != e.Size() {
		t.Errorf("%d bytes were read, of %d", len(image), e.Size())
	}
	path := tempPath(t)
	testutil.Must(t, os.WriteFile(path, image, 0o600))
	testutil.Value(Verify(path))
	if got := hash(t, open(t, path, Options{})); got != want {
		t.Errorf("the export hashes to %s, want %s", got, want)
	}
}

func TestDamageIsNeverExported(t *testing.T) {
	s := filledStore(t)
	begun := testutil.Value(s.OpenExport(t.Context()))
	rot(t, s, "key0001999")
	image, err := io.ReadAll(begun)
	if !isDamage(err) || bytes.Contains(image, []byte("!ey0001999")) {
		t.Errorf("damage after the check gives %v", err)
	}
	if _, err := exported(s); !isDamage(err) {
		t.Errorf("damage before the check gives %v", err)
	}
}

func TestUnreadExportHoldsUpNothing(t *testing.T) {
	noRoom := errors.New("no room")
	for want, end := range map[error]func(*Store){
		noRoom:    func(s *Store) { s.EndExports(noRoom) },
		ErrClosed: func(s *Store) { testutil.Must(t, s.Close()) },
		errReplaced: func(s *Store) {
			path, _ := closedStore(t)
			testutil.Must(t, s.Install(path, func([]byte) error { return nil }))
		},
	} {
		s := filledStore(t)
		e := testutil.Value(s.OpenExport(t.Context()))
		end(s)
		if _, err := io.ReadAll(e); !errors.Is(err, want) || s.Exporting() {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestExportGivesWayWhenTheMemoryMapMustGrow(t *testing.T) {
	s := open(t, tempPath(t), Options{})
	testutil.Must(t, s.db.Close())
	testutil.Must(t, os.Truncate(s.path, s.Usage().FileBytes))
	s.db = testutil.Value(bolt.Open(s.path, 0o600, nil)) // with the smallest map
	e := testutil.Value(s.OpenExport(t.Context()))
	fill(t, s, 2000, strings.Repeat("new", 100))
	syncAll(t, s)
	if _, err := io.ReadAll(e); !errors.Is(err, errRemap) {
		t.Errorf("got %v", err)
	}
}

func TestScrubFindsDamageAnywhereInBoundedSteps(t *testing.T) {
	for _, text := range []string{"nowhere", "key0000000", "key0001234", "replaced", "queue"} {
		s := filledStore(t)
		update(t, s, func(b *Batch) {
			b.Put([]byte("twice"), []byte("replaced"))
			b.Put([]byte("twice"), nil)
			b.PutUnversioned([]byte("queue"), nil)
		})
		syncAll(t, s)
		rot(t, s, text)
		var err error
		for pass := s.NewScrub(); !pass.Done() && err == nil; {
			var read int64
			read, err = pass.Step(20_000)
			if read > int64(100_000+10*os.Getpagesize()) {
				t.Fatalf("a step read %d bytes", read)
			}
		}
		if isDamage(err) == (text == "nowhere") {
			t.Errorf("with a bad byte in %q the scrub gives %v", text, err)
		}
	}
}

func TestCloseReportsATruncatedFile(t *testing.T) {
	s := filledStore(t)
	testutil.Must(t, os.Truncate(s.path, 3*s.pageSize))
	if err := s.Close(); !isDamage(err) {
		t.Errorf("got %v", err)
	}
}
