package binframe

import (
	"bufio"
	"bytes"
	"errors"
	"testing"

	"kvd/internal/kverr"
)

func TestChecksumIsMaskedCastagnoli(t *testing.T) {
	// 0xe3069283 is CRC-32C's standard check value.
	crc := uint32(0xe3069283)
	if got, want := checksum([]byte("123456789")), crc>>15|crc<<17; got != want+0xa282ead8 {
		t.Errorf("got %#x", got)
	}
}

func TestEveryDamagedByteIsNoticed(t *testing.T) {
	frame, sum := Begin(nil, ID{1, 2}, 7)
	sum.Add([]byte("pay"))
	sum.Add([]byte("load"))
	frame = sum.End(append(frame, "payload"...))
	read := func(limit int) (ID, []byte, error) {
		return Read(bufio.NewReader(bytes.NewReader(frame)), limit, func(int) error { return nil })
	}
	if id, payload, err := read(7); id != (ID{1, 2}) || string(payload) != "payload" || err != nil {
		t.Fatalf("got %v, %q, %v", id, payload, err)
	}
	if id, _, err := read(6); id != (ID{1, 2}) || !errors.Is(err, kverr.ErrTooLarge) {
		t.Errorf("past the limit: %v, %v", id, err)
	}
	for i := range frame {
		want := ErrPayload
		if i < headerSize {
			want = ErrHeader
		}
		frame[i] ^= 0x10
		if _, _, err := read(7); !errors.Is(err, want) {
			t.Errorf("byte %d: %v", i, err)
		}
		frame[i] ^= 0x10
	}
}

func TestMemoryFollowsBytesReceived(t *testing.T) {
	header, _ := Begin(nil, ID{}, 1<<30)
	charged := 0
	_, _, err := Read(bufio.NewReader(bytes.NewReader(header)), 1<<30, func(n int) error {
		charged += n
		return nil
	})
	if err == nil || charged == 0 || charged > readAhead {
		t.Errorf("charged %d bytes, error %v", charged, err)
	}
}
