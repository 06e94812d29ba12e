package datadir

import (
	"maps"
	"os"
	"slices"
	"testing"

	"github.com/hashicorp/raft"
	bolt "go.etcd.io/bbolt"

	"kvd/internal/testutil"
)

// wantFindings checks that Verify names just the given paths, and changes nothing.
func wantFindings(t *testing.T, d *Dir, paths ...string) Findings {
	t.Helper()
	before := contents(t, d.Path)
	found, err := Verify(d.Path)
	testutil.Must(t, err)
	var named []string
	for _, damage := range found.Damage {
		named = append(named, damage.Path)
	}
	slices.Sort(named)
	if !slices.Equal(named, paths) {
		t.Errorf("found %v, want damage to %q", found.Damage, paths)
	}
	if !maps.Equal(contents(t, d.Path), before) {
		t.Error("the directory was changed")
	}
	return found
}

func TestVerifyNamesEveryDamagedFile(t *testing.T) {
	for name, c := range damageCases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newNodeToDamage(t)
			wantFindings(t, d)
			wantFindings(t, d, c.apply(t, d)...)
		})
	}
}

func TestVerifyTakesWhatACrashLeavesForWhole(t *testing.T) {
	d := newNodeToDamage(t)
	spoil(t, firstSegment(d), "echo")
	touch(t, d.Path, "incoming.db.tmp")
	testutil.Must(t, os.WriteFile(d.IncomingPath(), sampleStore(t), 0o600))
	if found := wantFindings(t, d); !found.Torn || found.LastIndex != 5 {
		t.Errorf("found %+v, want a torn append after entry 5", found)
	}
	spoil(t, d.IncomingPath(), "second")
	wantFindings(t, d, d.IncomingPath())
}

func TestVerifyAcceptsANodeThatHasSeenNoTermYet(t *testing.T) {
	d := newStoppedWithLog(t, 0)
	testutil.Must(t, os.Remove(d.VotesPath()))
	testutil.Must(t, testutil.Value(bolt.Open(d.VotesPath(), 0o600, nil)).Close())
	wantFindings(t, d)
}

func TestVerifyNoticesFilesThatDoNotFitTogether(t *testing.T) {
	d := newNodeToDamage(t)
	setVotes(t, d, SnapshotKey, `{"Index": 4}`)
	wantFindings(t, d, d.StorePath())

	d = newNodeToDamage(t)
	appendToLog(t, d, raft.Log{Index: 9, Term: 1})
	wantFindings(t, d, d.LogPath())
}
