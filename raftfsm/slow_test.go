package raftfsm

import (
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"kvd/internal/testutil"
	"kvd/store"
	"kvd/store/table"
)

func TestSlowViewsAreAllCountedAndLoggedOnce(t *testing.T) {
	var log strings.Builder
	var counted []string
	reporter := newSlowReporter(&Config{
		Logger: slog.New(slog.NewTextHandler(&log, nil)),
		OnSlow: func(kind, what string) { counted = append(counted, kind+" "+what) },
	})
	var now time.Time
	options := store.Options{Slow: reporter.view, Now: func() time.Time { return now }}
	st := testutil.Value(store.Open(filepath.Join(t.TempDir(), "store.db"), options))
	defer st.Close()
	snapshot := st.Pin()
	scan := func(v *store.View) error {
		orders := table.Table{Keyspace: "shop", Name: "orders\nforged"}
		orders.Scan(v, orders.Keys(nil, nil), false)
		now = now.Add(time.Second)
		return nil
	}
	testutil.Must(t, st.View(scan))
	reporter.loggedAt[[2]string{"view", "raftfsm." + t.Name()}] = time.Now().Add(time.Hour)
	testutil.Must(t, snapshot.View(scan))

	if want := "view raftfsm." + t.Name(); len(counted) != 2 || counted[0] != want || counted[1] != want {
		t.Errorf("counted %q", counted)
	}
	if line := log.String(); strings.Count(line, "\n") != 1 || !strings.Contains(line, `subject="shop/orders\nforged" took=1s`) {
		t.Errorf("logged %q", line)
	}
}
