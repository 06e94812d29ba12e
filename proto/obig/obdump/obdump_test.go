package obdump

import (
	"bytes"
	"errors"
	"io"
	"reflect"
	"testing"

	"kvd/internal/kverr"
)

var record = Record{Table: []byte("pets"), Key: []byte{}, Column: []byte{0}, Value: []byte("cat"), Timestamp: 258}

const encoded = "\x00\x00\x00\x00" + "\x04pets\x00\x01\x00" + "\xfd\xfe\xff\xff\xff\xff\xff\xff" + "\x03cat"

func TestChunkLayout(t *testing.T) {
	if got := AppendRecord(NewChunk(), record); string(got) != encoded {
		t.Errorf("wrote %q", got)
	}
	if got, err := Records([]byte(encoded)); err != nil || !reflect.DeepEqual(got, []Record{record}) {
		t.Errorf("read %v, %v", got, err)
	}
}

func TestDamagedChunkYieldsNothing(t *testing.T) {
	chunk := AppendRecord([]byte(encoded), record)
	for size := len(encoded) + 1; size < len(chunk); size++ {
		if got, err := Records(chunk[:size]); got != nil || !errors.Is(err, ErrTruncated) {
			t.Errorf("%d bytes: got %v, %v", size, got, err)
		}
	}
	for _, foreign := range []string{"", "\x00\x00\x00", "\x01\x00\x00\x00"} {
		if _, err := Records([]byte(foreign)); !errors.Is(err, ErrFormat) {
			t.Errorf("%q: %v", foreign, err)
		}
	}
}

func TestFile(t *testing.T) {
	var file bytes.Buffer
	if err := WriteChunk(&file, []byte(encoded)); err != nil {
		t.Fatal(err)
	}
	for size := 1; size < file.Len(); size++ {
		if _, err := ReadChunk(bytes.NewReader(file.Bytes()[:size])); !errors.Is(err, ErrTruncated) {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
	if got, err := ReadChunk(&file); err != nil || string(got) != encoded {
		t.Errorf("read %q, %v", got, err)
	}
	if _, err := ReadChunk(&file); !errors.Is(err, io.EOF) {
		t.Errorf("at the end: %v", err)
	}
	if _, err := ReadChunk(bytes.NewBufferString("not a dump")); !errors.Is(err, kverr.ErrTooLarge) {
		t.Errorf("a text file: %v", err)
	}
}

func FuzzDump(f *testing.F) {
	f.Add([]byte(encoded))
	f.Add(append([]byte{byte(len(encoded)), 0, 0, 0}, encoded...))
	f.Add(Cursor{Tables: [][]byte{{'a'}, {}}, Key: []byte("k")}.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := ParseCursor(data); err == nil {
			if again, err := ParseCursor(c.Encode()); err != nil || !reflect.DeepEqual(again, c) {
				t.Fatalf("cursor %+v reads back as %+v, %v", c, again, err)
			}
		}
		if chunk, err := ReadChunk(bytes.NewReader(data)); err == nil {
			data = chunk
		}
		records, err := Records(data)
		if err != nil {
			return
		}
		chunk := NewChunk()
		for _, r := range records {
			chunk = AppendRecord(chunk, r)
		}
		if again, err := Records(chunk); err != nil || !reflect.DeepEqual(again, records) {
			t.Fatalf("records %v read back as %v, %v", records, again, err)
		}
	})
}
