// Package binframe reads and writes the frames of obigstore's binary protocol:
// an id, a length and their checksum, then the payload and its checksum.
//
// The package is a part of the kvd server and no supported API.
package binframe

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math/bits"
	"slices"

	"kvd/internal/kverr"
)

// ID is a request id, opaque to the server.
type ID [8]byte

const (
	// A header is the id, the payload's size, and the checksum of those two.
	sizeOffset = 8
	sumOffset  = 12
	headerSize = 16

	trailerSize = 4
	readAhead   = 64 << 10 // the most that is allocated ahead of the bytes received
)

var (
	// ErrHeader means that the id and the length cannot be trusted.
	ErrHeader = errors.New("frame header fails its checksum")
	// ErrPayload means that the frame is damaged but the next one can be read.
	ErrPayload = errors.New("frame payload fails its checksum")
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// mask scrambles a CRC, as obigstore does before it sends one.
func mask(crc uint32) uint32 { return bits.RotateLeft32(crc, -15) + 0xa282ead8 }

func checksum(data []byte) uint32 { return mask(crc32.Checksum(data, castagnoli)) }

// Read returns the next frame, with a payload that the caller may keep. The id is
// also valid with ErrPayload, and with kverr.ErrTooLarge, after which the stream
// cannot go on. ErrPayload comes with the damaged payload. Read allocates as bytes
// arrive, whatever size the header announces, and calls charge before each allocation.
func Read(in *bufio.Reader, maxPayload int, charge func(bytes int) error) (ID, []byte, error) {
	header, err := in.Peek(headerSize)
	if err != nil {
		return ID{}, nil, err
	}
	headerSum := binary.LittleEndian.Uint32(header[sumOffset:])
	if checksum(header[:sumOffset]) != headerSum {
		return ID{}, nil, ErrHeader
	}
	id := ID(header)
	size := int(binary.LittleEndian.Uint32(header[sizeOffset:]))
	if err := kverr.CheckSize("a request frame", size, maxPayload); err != nil {
		return id, nil, err
	}
	if _, err := in.Discard(headerSize); err != nil {
		return id, nil, err
	}
	var payload []byte
	total := size + trailerSize
	for len(payload) < total {
		step := min(total-len(payload), max(len(payload), readAhead))
		if err := charge(step); err != nil {
			return id, nil, err
		}
		payload = slices.Grow(payload, step)[:len(payload)+step]
		if _, err := io.ReadFull(in, payload[len(payload)-step:]); err != nil {
			return id, nil, err
		}
	}
	if checksum(payload[:size])^headerSum != binary.LittleEndian.Uint32(payload[size:]) {
		return id, payload[:size:size], ErrPayload
	}
	return id, payload[:size:size], nil
}

// Sum is the checksum of a frame that is written in pieces.
type Sum struct{ header, payload uint32 }

// Begin appends the header of a frame with a payload of the given size.
func Begin(dst []byte, id ID, size int) ([]byte, Sum) {
	dst = append(dst, id[:]...)
	dst = binary.LittleEndian.AppendUint32(dst, uint32(size))
	sum := Sum{header: checksum(dst[len(dst)-sumOffset:])}
	return binary.LittleEndian.AppendUint32(dst, sum.header), sum
}

// Add accounts for the next piece of the payload.
func (s *Sum) Add(piece []byte) { s.payload = crc32.Update(s.payload, castagnoli, piece) }

// End appends the trailer.
func (s *Sum) End(dst []byte) []byte {
	return binary.LittleEndian.AppendUint32(dst, mask(s.payload)^s.header)
}
