package textframe

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"reflect"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"kvd/internal/kverr"
)

func readerOf(text string) *Reader { return NewReader(bufio.NewReader(strings.NewReader(text))) }

func encode(f Frame) []byte {
	dst := AppendID(nil, f.ID)
	switch f.Kind {
	case OK:
		return AppendOK(dst)
	case Int:
		return AppendInt(dst, f.Number)
	case Error:
		return AppendError(dst, int(f.Number))
	default:
		return AppendElements(dst, f.Elements...)
	}
}

func TestFramesReadBackAsWritten(t *testing.T) {
	long := bytes.Repeat([]byte("x\r\n"), maxBlock)
	for text, want := range map[string]Frame{
		"@a\r\n+OK\r\n":  {ID: []byte("a"), Kind: OK},
		"@\r\n:-7\r\n":   {ID: []byte{}, Kind: Int, Number: -7},
		"@a\r\n-502\r\n": {ID: []byte("a"), Kind: Error, Number: 502},
		"@a\r\n*3\r\n$0\r\n\r\n$-1\r\n$2\r\n\r\n\r\n":     {ID: []byte("a"), Kind: Array, Elements: [][]byte{{}, nil, []byte("\r\n")}},
		"@a\r\n*1\r\n$196608\r\n" + string(long) + "\r\n": {ID: []byte("a"), Kind: Array, Elements: [][]byte{long}},
	} {
		r := readerOf(text)
		if got, err := r.Read(); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%.40q: wrong frame, error %v", text, err)
		}
		if _, err := r.Read(); !errors.Is(err, io.EOF) {
			t.Errorf("%.40q: after the frame: %v", text, err)
		}
		if got := encode(want); string(got) != text {
			t.Errorf("wrote %.40q, want %.40q", got, text)
		}
	}
}

func TestBareLineFeedsAndBlankLines(t *testing.T) {
	f, err := readerOf("\n\r\n@1\n*2\n$2\nhi\n$-1\n").Read()
	if err != nil || string(encode(f)) != "@1\r\n*2\r\n$2\r\nhi\r\n$-1\r\n" {
		t.Fatalf("got %q, %v", encode(f), err)
	}
}

func TestBrokenFraming(t *testing.T) {
	for text, want := range map[string]error{
		"*1\r\n":           ErrMalformed,
		"@1\n\n":           ErrMalformed,
		"@1\n*-1\n":        ErrMalformed,
		"@1\n*1\n$-2\n":    ErrMalformed,
		"@1\n*1\nGET\n":    ErrMalformed,
		"@1\n*1\n$1\nab\n": ErrMalformed,
		"@1\n*1\n$3\nab":   io.ErrUnexpectedEOF,
		"@1":               io.ErrUnexpectedEOF,
		"@" + strings.Repeat("i", MaxLine) + "\n+OK\n":   ErrMalformed,
		"@" + strings.Repeat("i", MaxLine-1) + "\n+OK\n": nil,
	} {
		if _, err := readerOf(text).Read(); !errors.Is(err, want) {
			t.Errorf("%.30q: got %v, want %v", text, err, want)
		}
	}
}

func TestFramePastABoundIsSkipped(t *testing.T) {
	const fits = "*2\r\n$3\r\nabc\r\n$-1\r\n"
	r := readerOf("@big\r\n*2\r\n$4\r\nabcd\r\n$-1\r\n" + "@huge\n*2\n$20\n01234567890123456789\n$1\nx\n" +
		"@many\n*3\n$-1\n$0\n\n$-1\n" + "@fits\r\n" + fits)
	r.MaxBytes, r.MaxElements = len(fits), 2
	for _, id := range []string{"big", "huge", "many"} {
		if f, err := r.Read(); !errors.Is(err, kverr.ErrTooLarge) || string(f.ID) != id {
			t.Fatalf("%s: got id %q, %v", id, f.ID, err)
		}
	}
	if f, err := r.Read(); err != nil || string(f.ID) != "fits" {
		t.Fatalf("got id %q, %v", f.ID, err)
	}
}

func TestMemoryFollowsBytesReceived(t *testing.T) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := readerOf("@1\n*1000000000\n$1000000000\nabc").Read()
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, io.ErrUnexpectedEOF) || used > 1<<20 {
		t.Fatalf("allocated %d bytes, error %v", used, err)
	}
}

func TestParseIntAgreesWithStrconv(t *testing.T) {
	for _, text := range []string{"", "-", "0", "-0", "007", "1x", " 1", "/", "9223372036854775807", "9223372036854775808",
		"-9223372036854775808", "-9223372036854775809", "99999999999999999999"} {
		want, err := strconv.ParseInt(text, 10, 64)
		if got, ok := ParseInt([]byte(text)); ok != (err == nil) || (ok && got != want) {
			t.Errorf("%q: got %d, %v", text, got, ok)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add("@1\r\n*3\r\n$3\r\nGET\r\n$-1\r\n$0\r\n\r\n@2\n:5\n@3\n-400\n@4\n+OK\n")
	f.Add("@1\n*9\n$999\nx")
	f.Fuzz(func(t *testing.T, text string) {
		r := readerOf(text)
		r.MaxBytes, r.MaxElements = 200, 8
		for {
			frame, err := r.Read()
			if errors.Is(err, kverr.ErrTooLarge) {
				continue
			} else if err != nil {
				return
			}
			written := encode(frame)
			if again, err := readerOf(string(written)).Read(); err != nil || !bytes.Equal(encode(again), written) {
				t.Fatalf("%q does not read back: %v", written, err)
			}
		}
	})
}

func BenchmarkRead(b *testing.B) {
	elements := make([][]byte, 66)
	for i := range elements {
		elements[i] = []byte("sixteen bytes ..")
	}
	frame := AppendElements(AppendID(nil, "00000001"), elements...)
	src := bytes.NewReader(nil)
	r := NewReader(bufio.NewReader(src))
	b.ReportAllocs()
	for b.Loop() {
		src.Reset(frame)
		if _, err := r.Read(); err != nil {
			b.Fatal(err)
		}
	}
}
