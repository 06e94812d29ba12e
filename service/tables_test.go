package service_test

import (
	"errors"
	"testing"

	"kvd/internal/kverr"
	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store/table"
)

func TestCheckedWatchesLeaveTheCommitOnlyLaterChanges(t *testing.T) {
	s := servicetest.Start(t)
	w := servicetest.Writer(s)
	put := func(key string) *table.Commit {
		return &table.Commit{Keyspace: "ks", Writes: []table.Write{{Table: "t", Key: []byte(key)}}}
	}
	commit := func(c *table.Commit) error {
		_, err := service.Await(t.Context(), func(done func(struct{}, error)) {
			w.Commit(c, nil, func(err error) { done(struct{}{}, err) })
		})
		return err
	}
	watched := put("result")
	span := table.Table{Keyspace: "ks", Name: "t"}.KeysWithPrefix([]byte("a"))
	watched.Watches = []table.Watch{{Span: span, Since: s.Status().Rev}}

	testutil.Must(t, commit(put("b")))
	testutil.Must(t, w.CheckWatches(watched))
	if since := watched.Watches[0].Since; since != s.Status().Rev {
		t.Errorf("the watch is at revision %d, and the store at %d", since, s.Status().Rev)
	}
	testutil.Must(t, commit(put("a1")))
	for how, err := range map[string]error{"check": w.CheckWatches(watched), "commit": commit(watched)} {
		if !errors.Is(err, kverr.ErrConflict) {
			t.Errorf("%s after a change: %v", how, err)
		}
	}
}
