package httpapi

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"kvd/internal/testutil"
	"kvd/service"
	"kvd/service/servicetest"
	"kvd/store/table"
	"kvd/store/tree"
)

func TestTextIsShownAsItIsOrElseEscaped(t *testing.T) {
	for data, want := range map[string]text{
		"<b>\"é\"\n":  {Text: "<b>\"é\"\n", Size: 8},
		"a\x00\xff\\": {Text: `a\x00\xff\\`, Escaped: true, Size: 4},
		"\u202eab":    {Text: `\u202eab`, Escaped: true, Size: 5},
		"1234567é":    {Text: "1234567", Cut: true, Size: 9},
	} {
		if got := textOf([]byte(data), 8); got != want {
			t.Errorf("%q: %+v, want %+v", data, got, want)
		}
	}
}

func TestDirectoryPagesCoverEachNameOnce(t *testing.T) {
	t.Parallel()
	s := serve(t, servicetest.Start(t))
	var ops []tree.Op
	var want, got []string
	for i := range 2*pageSize + 1 {
		want = append(want, fmt.Sprint(i))
		ops = append(ops, servicetest.SetOp(fmt.Sprint("/d/", i, strings.Repeat("/below", i%2)), "v"))
	}
	servicetest.Write(t, s.api.Service, ops...)
	for page := (dirPage{Next: "-"}); page.Next != ""; {
		page = fetch[dirPage](s, "GET", "/ui/data/dir?path=/d&from="+page.Next)
		for _, entry := range page.Entries {
			got = append(got, entry.Name)
			if (entry.File == nil) != (entry.Name[len(entry.Name)-1]%2 == 1) {
				t.Errorf("%+v is of the wrong kind", entry)
			}
		}
	}
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
	if status, _ := s.ask("GET", "/ui/data/dir?path=no-slash"); status != 400 {
		t.Errorf("a bad path got %d", status)
	}
}

func TestTablePagesKeepNamesOfAnyBytes(t *testing.T) {
	t.Parallel()
	s := serve(t, servicetest.Start(t))
	var writes []table.Write
	for i := range 256 {
		name := string([]byte{0xff, byte(i)})
		writes = append(writes, put("\x00&t", name[:1+i%2], name, fmt.Sprint(i)), put(name, "k", "c", ""))
	}
	commit(t, s.api.Service, "\xfe=ks", writes...)
	var tables []name
	for next := fetch[namePage](s, "GET", "/ui/data/names").Names[0].Query; next != ""; {
		page := fetch[namePage](s, "GET", "/ui/data/names?"+next)
		tables, next = append(tables, page.Names...), page.Next
	}
	values, cells := map[string]bool{}, 0
	for page := (cellPage{Next: "key="}); page.Next != ""; {
		page = fetch[cellPage](s, "GET", "/ui/data/cells?"+tables[0].Query+"&"+page.Next)
		for _, c := range page.Cells {
			values[c.Value.Text], cells = true, cells+1
		}
	}
	if len(tables) != 257 || len(values) != 256 || cells != 256 {
		t.Errorf("%d tables, and %d values in %d cells", len(tables), len(values), cells)
	}
}

func TestSessionsAndLocksShowHoldersAndWaiters(t *testing.T) {
	t.Parallel()
	s := serve(t, servicetest.Start(t))
	contend(t, s.api.Service)
	want := sessionPage{Total: 2, Sessions: []sessionInfo{{Name: "holder", Files: []string{"/locks/deploy"}}, {Name: "waiter", Files: []string{}}}}
	if got := fetch[sessionPage](s, "GET", "/ui/data/sessions"); !reflect.DeepEqual(got, want) {
		t.Errorf("the sessions are %+v", got)
	}
	locks := fetch[lockPage](s, "GET", "/ui/data/locks")
	if l := locks.Files[0]; l.Path != "/locks/deploy" || l.Holder.Session != "holder" || !slices.Equal(l.First, []waiter{{"n1", "waiter"}}) {
		t.Errorf("the file lock is %+v", l)
	}
	if l := locks.Transactions[0]; l.Name.Text != "stock" || !l.Exclusive || l.Waiting != 1 || !slices.Equal(l.Nodes, []string{"n1"}) {
		t.Errorf("the transaction lock is %+v", l)
	}
}

func TestLongPollEndsAtAChangeAndLeavesNoWatcher(t *testing.T) {
	t.Parallel()
	node := servicetest.Start(t)
	s, before := serve(t, node), node.Status().Rev
	conn := s.send(fmt.Sprintf("GET /ui/data/changed?after=%d HTTP/1.0\r\n\r\n", before))
	testutil.Eventually(t, "the poll to wait", func() bool { return node.Status().Watchers == 1 })
	servicetest.Set(t, node, "/a", "1")
	if said := untilClosed(t, conn); !strings.Contains(said, fmt.Sprintf(`{"revision":%d}`, before+1)) || node.Status().Watchers != 0 {
		t.Errorf("got %q, and %d watchers remain", said, node.Status().Watchers)
	}
}

// fillDirectory writes /big/000000 and so on.
func fillDirectory(t testing.TB, node *service.Service, files int) {
	var ops []tree.Op
	for i := range files {
		ops = append(ops, servicetest.SetOp(fmt.Sprintf("/big/%06d", i), fmt.Sprint("value ", i)))
		if len(ops) == 5000 || i == files-1 {
			servicetest.Write(t, node, ops...)
			ops = nil
		}
	}
}

func BenchmarkDirectoryPage(b *testing.B) {
	for _, files := range []int{1000, 100_000} {
		b.Run(fmt.Sprint(files), func(b *testing.B) {
			s := serve(b, servicetest.Start(b))
			fillDirectory(b, s.api.Service, files)
			b.ReportAllocs()
			for b.Loop() {
				s.ask("GET", fmt.Sprintf("/ui/data/dir?path=/big&from=%06d", files/2))
			}
		})
	}
}
