package datadir

import (
	"math"
	"os"
	"slices"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/testutil"
	"kvd/internal/version"
	"kvd/raftfsm/machine"
	"kvd/session"
	"kvd/store"
	"kvd/store/storetest"
	"kvd/store/tree"
)

// spoilUnversioned damages the first unversioned entry whose key starts with prefix.
func spoilUnversioned(t *testing.T, path, prefix string) {
	t.Helper()
	db := testutil.Value(bolt.Open(path, 0o600, nil))
	defer db.Close()
	testutil.Must(t, db.Update(func(tx *bolt.Tx) error {
		bucket := tx.Bucket([]byte("side"))
		key, value := bucket.Cursor().Seek([]byte(prefix))
		return bucket.Put(slices.Clone(key), flipped(value, len(value)-1))
	}))
}

func TestSalvageMendsTheIndexOfSessions(t *testing.T) {
	op := func(path string) tree.Op {
		return tree.Op{Path: path, Cas: tree.Clobber, Value: []byte("42")}
	}
	commands := machine.RaiseVersion(version.Newest).Append(nil)
	commands = machine.WritePlainFiles{op("/session/plain")}.Append(commands)
	commands = machine.WriteFiles{op("/session/real")}.Append(commands)
	header := machine.Header{Version: version.Newest, Term: 1, Quota: math.MaxInt64}
	entry := header.Seal(commands)

	cases := []struct {
		lost, prefix string
		wantOverdue  []string
	}{
		{"the start of the index", "i", []string{"real"}},
		{"a deadline", "d", []string{"real"}},
		{"a session", "s", nil},
	}
	for _, c := range cases {
		t.Run(c.lost, func(t *testing.T) {
			d := newStoppedWithLog(t, 1, entry)
			testutil.Must(t, os.RemoveAll(d.LogPath())) // or the store would be rebuilt from it
			spoilUnversioned(t, d.StorePath(), c.prefix)

			saved, restored := salvageAndRestore(t, d)
			m := testutil.Value(machine.Open(restored, store.Options{}, "", 0))
			defer m.Store().Close()
			var overdue []string
			storetest.View(t, m.Store(), func(v *store.View) {
				session.ScanOverdue(time.Now()).Step(v, func(info session.Info) bool {
					overdue = append(overdue, info.Name)
					return true
				})
			})
			if !slices.Equal(overdue, c.wantOverdue) {
				t.Errorf("overdue are %q, want %q", overdue, c.wantOverdue)
			}
			wantLines(t, saved.Dropped[:1], "becomes a plain file")
		})
	}
}
