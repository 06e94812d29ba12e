package obig

import (
	"bytes"
	"fmt"
	"io"
	"runtime"
	"slices"
	"testing"

	"kvd/proto/obig/binframe"
	"kvd/proto/obig/extprot"
	"kvd/proto/obig/textframe"
)

// Rows of every kind that a streamed reply treats apart: many small ones, one
// with many cells, and one with a single large cell.
func TestLargeRepliesAreWhole(t *testing.T) {
	t.Parallel()
	addr := startNode(t)
	c := dialText(t, addr)
	h := c.handle("KSREGISTER ks")
	var rows [][][]byte // as both SPUT and a slice spell them
	addRow := func(key string, cells, size int) {
		row := words(fmt.Sprintf("%s %d", key, cells))
		for i := range cells {
			row = append(row, fmt.Appendf(nil, "%05d", i), bytes.Repeat([]byte{byte(i)}, size), []byte("7"))
		}
		rows = append(rows, row)
	}
	for i := range 3000 {
		addRow(fmt.Sprintf("a%04d", i), 1+i%2, 100)
	}
	addRow("b", 5000, 200)
	addRow("c", 1, 1<<20)
	addRow("d", 2, 1)
	all := slices.Concat(rows...)
	if got := c.do(append(words(fmt.Sprintf("SPUT %s t %d", h, len(rows))), all...)...).String(); got != "+OK" {
		t.Fatal(got)
	}

	wide := rows[3000]
	for _, handle := range []string{h, c.handle("BEGIN " + h + " RR")} {
		for request, want := range map[string][][]byte{
			"SGETCC %s t nil nil nil nil 0 nil nil 0": slices.Concat(words("d"), all),
			"SGETDC %s t nil nil 2 b b nil nil 0":     slices.Concat(words("b"), wide, wide),
			"SGETVALD %s t nil 1 c 00000 x 00000":     {[]byte("c"), []byte("c"), rows[3001][3], []byte("7"), nil, rows[3001][3], []byte("7")},
		} {
			if got := c.call(request, handle); !slices.EqualFunc(got.Elements, want, bytes.Equal) {
				t.Errorf("%s: got %d elements, want %d others", request, len(got.Elements), len(want))
			}
		}
		c.want("KCOUNTRANGE "+handle+" t nil nil 1", ":3003")
	}

	want := appendInt32(appendOptional(nil, []byte("d")), len(rows))
	for _, row := range rows {
		want = appendInt32(appendString(appendString(want, row[0]), row[len(row)-3]), len(row)/3)
		for cell := range slices.Chunk(row[2:], 3) {
			want = appendInt64(appendString(appendString(want, cell[0]), cell[1]), 7)
		}
	}
	b := dialBinary(t, addr)
	if got := b.must("Get_slice", b.handle("Register_keyspace", str("ks")), str("t"), none, none, yes, allKeys); !bytes.Equal(got, want) {
		t.Errorf("binary slice: got %d bytes, want %d others", len(got), len(want))
	}
}

func TestHugeReplyIsNotHeldInMemoryAndShowsOneRevision(t *testing.T) {
	addr := startNode(t)
	c, other := dialText(t, addr), dialText(t, addr)
	h := c.handle("KSREGISTER ks")
	const size, repeats = 1 << 20, 128
	c.do(append(words("SPUT "+h+" t 1 k 1 c"), bytes.Repeat([]byte("v"), size), []byte("1"))...)
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before := heap()
	c.send("huge", append(words("SGETVALD "+h+" t nil 1 k"), slices.Repeat(words("c"), repeats)...)...)
	if _, err := c.In.Peek(1); err != nil {
		t.Fatal(err)
	}
	if grown := heap() - before; grown > size*repeats/8 {
		t.Errorf("the heap grew by %d bytes", grown)
	}
	other.want("KDEL "+other.handle("KSREGISTER ks")+" t k", "+OK")

	head := textframe.AppendElement(textframe.AppendArray(textframe.AppendID(nil, "huge"), 2+2*repeats), "k")
	cell := textframe.AppendNumber(textframe.AppendElement(nil, bytes.Repeat([]byte("v"), size)), 1)
	got := make([]byte, len(cell))
	for i, want := range append([][]byte{textframe.AppendElement(head, "k")}, slices.Repeat([][]byte{cell}, repeats)...) {
		if _, err := io.ReadFull(c.In, got[:len(want)]); err != nil || !bytes.Equal(got[:len(want)], want) {
			t.Fatalf("piece %d: got %.40q, %v", i, got, err)
		}
	}
	c.want("KEXIST "+h+" t k", "[0]")
}

func TestBinaryOnlySelections(t *testing.T) {
	t.Parallel()
	addr := startNode(t)
	c, b := dialText(t, addr), dialBinary(t, addr)
	c.want("SPUT "+c.handle("KSREGISTER ks")+" t 3 p 2 age 1 1 name P 1 q 2 age 2 1 name Q 1 r 2 age 3 1 zip R 1", "+OK")
	h := b.handle("Register_keyspace", str("ks"))
	names := tuple(extprot.List(extprot.Tuple(1, tuple(tuple(str("z")), none, no)), tuple(strs("name"))))
	age := func(rel int, operands ...[]byte) []byte { return tuple(str("age"), extprot.Tuple(rel, operands...)) }
	and := func(tests ...[]byte) []byte { return tuple(extprot.List(tests...)) }
	for i, c := range []struct {
		anyOf [][]byte
		want  string
	}{
		{nil, ""},
		{[][]byte{and()}, "PQR"},
		{[][]byte{and(age(0, str("2")))}, "Q"},
		{[][]byte{and(age(1, str("2"))), and(age(2, str("2")))}, "PR"},
		{[][]byte{and(age(3, str("2")), age(4, str("2")))}, "Q"},
		{[][]byte{and(age(5, str("1"), no, str("3"), yes))}, "QR"},
		{[][]byte{and(tuple(str("zip"), none))}, "R"},
	} {
		body := b.must("Get_slice", h, str("t"), none, none, no, allKeys, tuple(tuple(extprot.List(c.anyOf...))), names)
		if got := slices.DeleteFunc(body, func(b byte) bool { return b < 'P' || b > 'R' }); string(got) != c.want {
			t.Errorf("predicate %d: got the values %s, want %s", i, got, c.want)
		}
	}
}

func TestFaultyBinaryFrames(t *testing.T) {
	t.Parallel()
	b := dialBinary(t, startNode(t))
	good := binaryPayload("List_keyspaces", str(""))
	damaged := binaryFrame(binframe.ID{}, good)
	damaged[17] ^= 1
	b.SendBytes(damaged)
	if status, _ := b.receive(); status != statusBadRequest {
		t.Errorf("damaged payload: status %d", status)
	}
	for payload, want := range map[string]int{
		"":                         statusBadRequest,
		"\x09\x00\x00\x00":         statusSerialization,
		string(good[:len(good)-1]): statusBadRequest,
		string(append(good[:4:4], extprot.Tuple(29, none)...)): statusBadRequest,
		string(binaryPayload("Commit", extprot.Int(5))):        statusUnknownHandle,
		string(binaryPayload("Commit", str("5"))):              statusBadRequest,
		string(binaryPayload("List_keyspaces", str(""), yes)):  statusOK,
	} {
		b.SendBytes(binaryFrame(binframe.ID{}, []byte(payload)))
		if status, _ := b.receive(); status != want {
			t.Errorf("%q: status %d, want %d", payload, status, want)
		}
	}
	damaged[3] ^= 1
	b.SendBytes(damaged)
	b.ExpectClosed()
}
