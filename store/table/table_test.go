package table

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/storetest"
)

var users = Table{"ks", "users"}

func put(key, column string) Write {
	return Write{Table: users.Name, Key: []byte(key), Column: []byte(column)}
}

func commit(t *testing.T, s *store.Store, watches []Watch, writes ...Write) (err error) {
	storetest.Update(t, s, func(b *store.Batch) { err = (&Commit{Keyspace: "ks", Writes: writes, Watches: watches}).Apply(b, 42) })
	return err
}

func cells(t *testing.T, s *store.Store, span Span) (found []string) {
	storetest.View(t, s, func(v *store.View) {
		for c := users.Scan(v, span, false); c.Next(); {
			found = append(found, fmt.Sprintf("%s|%s", c.Cell().Key, c.Cell().Column))
		}
	})
	return found
}

func TestCellsSortByKeyThenColumn(t *testing.T) {
	ordered := []string{"|", "p|", "p|\x00\xff", "p|z", "p\x00|a", "p\x00\x01|", "p\x01|a", "q\xff|\xff"}
	s := storetest.Open(t)
	writes := []Write{{Table: "users\x00"}, {Table: "user"}}
	for _, cell := range slices.Backward(ordered) {
		key, column, _ := strings.Cut(cell, "|")
		writes = append(writes, put(key, column))
	}
	if err := commit(t, s, nil, writes...); err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		span Span
		want []string
	}{
		"all":     {users.Keys(nil, nil), ordered},
		"range":   {users.Keys([]byte("p\x00"), []byte("p\x01")), ordered[4:6]},
		"prefix":  {users.KeysWithPrefix([]byte("p")), ordered[1:7]},
		"columns": {users.Columns([]byte("p"), []byte("\x00"), nil), ordered[2:4]},
		"cell":    {users.Cell([]byte("p"), nil), ordered[1:2]},
	} {
		if got := cells(t, s, c.span); !slices.Equal(got, c.want) {
			t.Errorf("%s: %q, want %q", name, got, c.want)
		}
	}
	var tables []string
	storetest.View(t, s, func(v *store.View) {
		Tables(v, "ks", "", func(name string) bool { tables = append(tables, name); return true })
	})
	if want := []string{"user", "users", "users\x00"}; !slices.Equal(tables, want) {
		t.Errorf("tables %q, want %q", tables, want)
	}
}

func TestRangeDeleteLargerThanALayer(t *testing.T) {
	s := storetest.Open(t)
	var writes []Write
	for i := range 5000 {
		writes = append(writes, put(fmt.Sprintf("%04d", i), "c"))
	}
	err := errors.Join(commit(t, s, nil, writes...), commit(t, s, nil, Write{Action: DeleteKeys, Table: users.Name, Key: []byte("0001"), End: []byte("4999")}))
	if got := cells(t, s, users.Keys(nil, nil)); err != nil || !slices.Equal(got, []string{"0000|c", "4999|c"}) {
		t.Fatalf("%d cells are left: %v", len(got), err)
	}
}

func TestWatchesFireOnlyForLaterWritesWithinThem(t *testing.T) {
	s := storetest.Open(t)
	deleteAbsent := put("m", "gone")
	deleteAbsent.Action = DeleteCell
	if err := commit(t, s, nil, put("b", "x"), deleteAbsent); err != nil { // revisions 1 and 2
		t.Fatal(err)
	}
	key := func(name string, since store.Revision) Watch {
		return Watch{users.Columns([]byte(name), nil, nil), since}
	}
	for name, c := range map[string]struct {
		watches []Watch
		want    error
	}{
		"written key":       {[]Watch{key("b", 0)}, kverr.ErrConflict},
		"watched after":     {[]Watch{key("a", 0), key("b", 1), key("c", 0)}, nil},
		"absent column":     {[]Watch{key("m", 1)}, kverr.ErrConflict},
		"other column":      {[]Watch{{users.Cell([]byte("b"), []byte("y")), 0}}, nil},
		"wide, then narrow": {[]Watch{{users.Keys([]byte("a"), []byte("n")), 1}, key("c", 0)}, kverr.ErrConflict},
	} {
		if err := commit(t, s, c.watches, put("z", "z")); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
	storetest.Update(t, s, func(b *store.Batch) { b.RaiseHorizon(2) })
	if err := commit(t, s, []Watch{key("quiet", 1)}, put("z", "z")); !errors.Is(err, kverr.ErrConflict) {
		t.Errorf("a watch older than the history: %v", err)
	}
	if err := commit(t, s, []Watch{key("b", 0)}); err != nil {
		t.Errorf("a commit without writes: %v", err)
	}
}
