package shp

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/proto/wire/wiretest"
)

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// objectOf takes each attribute as its name followed by its value.
func objectOf(attributes ...string) (o object) {
	for _, a := range attributes {
		o = append(o, attribute{a[0], []byte(a[1:])})
	}
	return o
}

func (m *message) encode(binary bool) []byte {
	e := encoder{binary: binary}
	e.begin(m.id)
	for _, a := range m.object {
		put(&e, a.name, a.value)
	}
	if m.hasData {
		e.endWithData(m.data)
	} else {
		e.end()
	}
	return e.buf
}

func (m *message) String() string {
	var parts []string
	if m.id != 0 {
		parts = append(parts, fmt.Sprint("@", m.id))
	}
	for _, a := range m.object {
		parts = append(parts, string(append([]byte{a.name}, a.value...)))
	}
	if m.hasData {
		parts = append(parts, "="+string(m.data))
	}
	return strings.Join(parts, "|")
}

func decoderOf(b []byte, limit int) *decoder {
	return &decoder{in: wiretest.InputOf(b), limit: limit, sawLine: true}
}

func (d *decoder) readAs(binary bool) (*message, error) {
	if binary {
		return d.readBinary()
	}
	return d.readText()
}

type fataler interface{ Fatalf(string, ...any) }

func checkDecodes(t fataler, sent []byte, binary bool, want *message) {
	d := decoderOf(sent, limits.Frame)
	got, err := d.readAs(binary)
	if err != nil || got.String() != want.String() || len(got.object) != len(want.object) {
		t.Fatalf("decoded %q, %v; want %q", got, err, want)
	}
	if got.size != len(sent) || d.kept() != 0 {
		t.Fatalf("counted %d of %d bytes and kept %d", got.size, len(sent), d.kept())
	}
}

func TestKnownEncodings(t *testing.T) {
	for _, c := range []struct {
		name   string
		binary bool
		m      message
		bytes  string
	}{
		{"plain", false, message{object: objectOf("!SET", "#7", "ka", "kb", "(o", "t60", ")")},
			"215345540a 23370a 6b610a 6b620a 286f0a 7436300a 290a 0a"},
		{"V33 with data", true,
			message{id: 7, object: objectOf("!SET", "ka", "kb", "(o", "t60", ")"), hasData: true, data: []byte("hi")},
			"cafef00d 00000007 00000003 0453455421 02616b 02626b 026f28 03363074 0129 00 00000002 6869"},
		{"V33 alone", true, message{id: math.MaxUint32, object: objectOf("v")}, "cafef00d ffffffff 00000001 0176 00"},
		{"empty data", true, message{id: 1, hasData: true}, "cafef00d 00000001 00000003 00 00000000"},
	} {
		t.Run(c.name, func(t *testing.T) {
			want := unhex(t, c.bytes)
			if got := c.m.encode(c.binary); !bytes.Equal(got, want) {
				t.Errorf("encoded % x, want % x", got, want)
			}
			checkDecodes(t, want, c.binary, &c.m)
		})
	}
}

func TestLengths(t *testing.T) {
	for valueSize, encoded := range map[int]string{
		0: "01", 126: "7f", 127: "c280", 2046: "dfbf", 2047: "e0a080", 55295: "eda080", 65535: "f0908080",
		2097151: "f888808080", 67108863: "fc8480808080", math.MaxInt32 - 1: "fdbfbfbfbfbf",
	} {
		want := unhex(t, encoded)
		if got := appendLength(nil, valueSize+1); !bytes.Equal(got, want) {
			t.Errorf("a value of %d bytes has the length % x, want % x", valueSize, got, want)
		}
		n, width, err := readLength(wiretest.InputOf(want))
		if n != valueSize+1 || width != len(want) || err != nil {
			t.Errorf("% x reads as %d in %d bytes, %v", want, n, width, err)
		}
	}
	if n, _, err := readLength(wiretest.InputOf(unhex(t, "e08085"))); n != 5 || err != nil {
		t.Errorf("an overlong 5 reads as %d, %v", n, err)
	}
}

func TestBrokenPackets(t *testing.T) {
	const start = "cafef00d 00000001 "
	for name, c := range map[string]struct {
		bytes string
		want  error
	}{
		"sync word":             {"cafef00e 00000001 00000000", errMalformed},
		"unknown flag":          {start + "00000008", errMalformed},
		"continuation first":    {start + "00000001 80", errMalformed},
		"seven-byte length":     {start + "00000001 fe", errMalformed},
		"bad continuation":      {start + "00000001 c241", errMalformed},
		"huge attribute":        {start + "00000001 fdbfbfbfbfbf", kverr.ErrTooLarge},
		"huge data":             {start + "00000002 ffffffff", kverr.ErrTooLarge},
		"no terminator":         {start + "00000001 0176", io.ErrUnexpectedEOF},
		"short data":            {start + "00000002 00000002 68", io.ErrUnexpectedEOF},
		"continued, never ends": {start + "00000004", io.ErrUnexpectedEOF},
	} {
		if _, err := decoderOf(unhex(t, c.bytes), limits.Frame).readBinary(); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestContinuedPacketsMayAlternate(t *testing.T) {
	d := decoderOf(unhex(t, `
		cafef00d 00000001 00000007 026170 00 00000001 78
		cafef00d 00000002 00000006 00000001 51
		cafef00d 00000001 00000004
		cafef00d 00000001 00000003 026272 00 00000002 797a
		cafef00d 00000002 00000001 026370 00`), limits.Frame)
	for i, want := range []string{"@1|pa|rb|=xyz", "@2|pc|=Q"} {
		if m, err := d.readBinary(); err != nil || m.String() != want {
			t.Fatalf("got %q, %v; want %q", m, err, want)
		}
		if last := i == 1; (d.kept() == 0) != last {
			t.Errorf("%d bytes are kept after message %d", d.kept(), i)
		}
	}
}

func TestDecoderLimits(t *testing.T) {
	continued := func(n int) []byte {
		e := encoder{}
		for e.id = 1; int(e.id) <= n; e.id++ {
			e.header(flagContinued)
		}
		e.header(0)
		return e.buf
	}
	const size = 3 * maxData
	for name, c := range map[string]struct {
		binary bool
		limit  int
		input  func(over int) []byte
	}{
		"text bytes": {false, size, func(over int) []byte {
			return []byte("a\nv" + strings.Repeat("x", size-5+over) + "\n\n")
		}},
		"bytes over several packets": {true, size, func(over int) []byte {
			return (&message{hasData: true, data: make([]byte, size-3*(headerSize+4)-1+over)}).encode(true)
		}},
		"attributes": {false, limits.Frame, func(over int) []byte {
			return []byte(strings.Repeat("a\n", limits.RequestElements+over) + "\n")
		}},
		"unfinished requests": {true, limits.Frame, func(over int) []byte {
			return continued(limits.ContinuedRequests + over)
		}},
	} {
		for over, want := range []error{nil, kverr.ErrTooLarge} {
			if _, err := decoderOf(c.input(over), c.limit).readAs(c.binary); !errors.Is(err, want) {
				t.Errorf("%s, %d over the limit: got %v, want %v", name, over, err, want)
			}
		}
	}
}

func TestFirstLineDecidesLineEnds(t *testing.T) {
	for sent, want := range map[string]string{
		"!A\nvx\r\n\n":     "!A|vx\r",
		"!A\r\nvx\r\n\r\n": "!A|vx",
	} {
		d := decoder{in: wiretest.InputOf([]byte(sent)), limit: 100}
		if m, err := d.readText(); err != nil || m.String() != want {
			t.Errorf("%q reads as %q, %v; want %q", sent, m, err, want)
		}
	}
}

func TestMalformedObjects(t *testing.T) {
	for _, bad := range [][]string{
		{"("}, {"(ab", ")"}, {"( ", ")"}, {"(a", ")x"}, {")"}, {"(a"}, {"(a", "(b", ")"}, {")", "(a"},
		{"va\x00"}, {" v"}, {"\r"}, {"\xc3\xa9"},
	} {
		if err := objectOf(bad...).check(); !errors.Is(err, errMalformed) {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}

func TestLookUpSkipsChildren(t *testing.T) {
	o := objectOf("(k", "kinner", "(z", "kdeep", ")", ")", "kfirst", "qother", "(y", ")", "ksecond")
	if err := o.check(); err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprintf("%s", slices.Collect(o.values('k'))); got != "[first second]" {
		t.Errorf("the values of k are %s", got)
	}
	if first, _ := o.get('k'); string(first) != "first" {
		t.Errorf("the first k is %q", first)
	}
	var got []string
	for name, child := range o.children() {
		got = append(got, name+":"+(&message{object: child}).String())
	}
	if want := []string{"k:kinner|(z|kdeep|)", "y:"}; !slices.Equal(got, want) {
		t.Errorf("the children are %q, want %q", got, want)
	}
}

func drawObject(t *rapid.T, depth int) (o object) {
	for range rapid.IntRange(0, 5).Draw(t, "attributes") {
		name := rapid.ByteRange('*', '~').Draw(t, "name")
		if depth < 3 && rapid.Bool().Draw(t, "child") {
			o = slices.Concat(o, object{{openChild, []byte{name}}}, drawObject(t, depth+1), object{{name: closeChild}})
			continue
		}
		piece := rapid.SliceOfN(rapid.ByteRange('\n'+1, 0xff), 0, 8).Draw(t, "piece")
		o = append(o, attribute{name, bytes.Repeat(piece, rapid.IntRange(1, 9000).Draw(t, "repeats"))})
	}
	return o
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := &message{object: drawObject(t, 0)}
		if err := m.check(); err != nil {
			t.Fatal(err)
		}
		checkDecodes(t, m.encode(false), false, m)
		m.id = rapid.Uint32().Draw(t, "id")
		m.hasData = rapid.Bool().Draw(t, "has data")
		if m.hasData {
			size := rapid.IntRange(0, 3).Draw(t, "packets")*maxData + rapid.IntRange(-2, 2).Draw(t, "more")
			m.data = bytes.Repeat([]byte{0, '\n', 0xff}, maxData+1)[:max(size, 0)]
		}
		checkDecodes(t, m.encode(true), true, m)
	})
}
