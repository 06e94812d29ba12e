package raftfsm

import (
	"os"
	"path/filepath"
	"testing"

	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"kvd/internal/codec"
	"kvd/internal/testutil"
)

// storedTerm returns the term that the first release would read after a crash now.
func storedTerm(t *testing.T, r *storageRig) byte {
	path := filepath.Join(t.TempDir(), "raft.db")
	testutil.Must(t, os.WriteFile(path, testutil.Value(os.ReadFile(r.dir.VotesPath())), 0o600))
	released := testutil.Value(raftboltdb.NewBoltStore(path))
	defer released.Close()
	term, _ := codec.Unseal(testutil.Value(released.Get(currentTermKey)))
	return term[7]
}

func TestTermIsStoredWithTheVoteOrBeforeEntriesInOneCommit(t *testing.T) {
	r := newStorageRig(t)
	writes := 0
	r.beforeWrite = func() error {
		writes++
		return nil
	}
	testutil.Must(t, r.SetUint64(currentTermKey, 3))
	testutil.Must(t, r.SetUint64(voteTermKey, 3))
	testutil.Must(t, r.Set(voteKey, []byte("candidate")))
	if term := storedTerm(t, r); writes != 1 || term != 3 {
		t.Errorf("a vote took %d writes, and stored term %d", writes, term)
	}

	testutil.Must(t, r.SetUint64(currentTermKey, 4))
	testutil.Must(t, r.StoreLogs(commands(1, 1, 4)))
	if term := storedTerm(t, r); term != 4 {
		t.Errorf("entries of term 4 were taken with term %d stored", term)
	}

	testutil.Must(t, r.SetUint64(currentTermKey, 5))
	testutil.Must(t, r.awaitTermAndSync(1))
	if term := storedTerm(t, r); term != 5 {
		t.Errorf("entries were acknowledged in term 5 with term %d stored", term)
	}
}
