package packet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"unicode/utf8"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// The types of packet. The first three begin a message, and their number counts
// the packets that follow.
const (
	typeCall    = 'c' // answered
	typeVoid    = 'v' // not answered
	typeReply   = 'r'
	typeKeyword = 'k'
	typeInteger = 'i'
	typeString  = 's'
	typeBytes   = 'b'

	// A string or bytes packet has a long form, whose length takes four bytes. Its
	// type is the same letter in upper case, which is less by toLong.
	toLong = 'a' - 'A'
)

// packetCost is the memory of a packet besides its payload, with the slack of a
// growing list.
const packetCost = 64

var errMalformed = errors.New("malformed packet")

// source is the reading side of a wire.Conn.
type source interface {
	Next(n int) ([]byte, error)
	Append(dst []byte, n int) ([]byte, error)
	Charge(n int) error
}

// A packet is one word of a message. A long form has the type of its short one.
type packet struct {
	typ     byte
	payload []byte
}

func (p packet) integer() int32 { return int32(binary.BigEndian.Uint32(p.payload)) }

// text returns a string packet as UTF-8, and false if it is not Unicode.
func (p packet) text() ([]byte, bool) {
	text := make([]byte, 0, len(p.payload)/4)
	for i := 0; i < len(p.payload); i += 4 {
		r := rune(binary.BigEndian.Uint32(p.payload[i:]))
		if !utf8.ValidRune(r) {
			return nil, false
		}
		text = utf8.AppendRune(text, r)
	}
	return text, true
}

type message struct {
	typ     byte
	packets []packet
}

// readMessage reads a message of at most limit bytes. After an error the stream
// cannot be read on.
func readMessage(in source, limit int) (message, error) {
	r := reader{in: in, limit: limit}
	head, err := r.packet(true)
	if err != nil {
		return message{}, err
	}
	count := int(head.integer())
	if count < 0 {
		return message{}, fmt.Errorf("%w: a message cannot have %d packets", errMalformed, count)
	}
	err = kverr.CheckSize("the number of packets in a call", count, limits.RequestElements)
	if err != nil {
		return message{}, err
	}
	m := message{typ: head.typ, packets: make([]packet, 0, min(count, 4))}
	for range count {
		p, err := r.packet(false)
		if err != nil {
			return message{}, err
		}
		if err := in.Charge(packetCost); err != nil {
			return message{}, err
		}
		m.packets = append(m.packets, p)
	}
	return m, nil
}

// reader reads the packets of one message, and counts their size against its limit.
type reader struct {
	in          source
	size, limit int
}

func (r *reader) packet(first bool) (packet, error) {
	b, err := r.in.Next(1)
	if err != nil {
		return packet{}, err
	}
	typ := b[0]
	width := 1 // of the length
	switch typ {
	case typeCall, typeVoid, typeReply:
		if !first {
			return packet{}, fmt.Errorf("%w: %q inside a message", errMalformed, typ)
		}
	case typeString - toLong, typeBytes - toLong:
		typ += toLong
		width = 4
		fallthrough
	case typeKeyword, typeInteger, typeString, typeBytes:
		if first {
			return packet{}, fmt.Errorf("%w: a message cannot begin with %q", errMalformed, b[0])
		}
	default:
		return packet{}, fmt.Errorf("%w: there is no type %#02x", errMalformed, typ)
	}

	b, err = r.in.Next(width)
	if err != nil {
		return packet{}, err
	}
	n := int(b[0])
	if width == 4 {
		n = int(binary.BigEndian.Uint32(b))
	}
	r.size += 1 + width + n
	if err := kverr.CheckSize("request frame", r.size, r.limit); err != nil {
		return packet{}, err
	}
	isNumber := first || typ == typeInteger
	if (isNumber && n != 4) || (typ == typeString && n%4 != 0) {
		return packet{}, fmt.Errorf("%w: %q cannot have %d bytes", errMalformed, typ, n)
	}
	payload, err := r.in.Append(nil, n)
	return packet{typ, payload}, err
}

// appendInteger appends an integer, or the packet that begins a message.
func appendInteger(buf []byte, typ byte, n int) []byte {
	return binary.BigEndian.AppendUint32(append(buf, typ, 4), uint32(n))
}

func appendKeyword(buf []byte, word string) []byte {
	return append(append(buf, typeKeyword, byte(len(word))), word...)
}

func appendBytes(buf, b []byte) []byte {
	return append(appendHeader(buf, typeBytes, len(b)), b...)
}

// appendString appends text, with U+FFFD for any byte that is not UTF-8.
func appendString(buf []byte, text string) []byte {
	buf = appendHeader(buf, typeString, 4*utf8.RuneCountInString(text))
	for _, r := range text {
		buf = binary.BigEndian.AppendUint32(buf, uint32(r))
	}
	return buf
}

func appendHeader(buf []byte, typ byte, size int) []byte {
	if size <= math.MaxUint8 {
		return append(buf, typ, byte(size))
	}
	return binary.BigEndian.AppendUint32(append(buf, typ-toLong), uint32(size))
}
