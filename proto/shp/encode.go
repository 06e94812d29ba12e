package shp

import (
	"encoding/binary"
	"strconv"
)

// maxData is the most data that the server puts in one packet, so that a client
// can read any reply through a small buffer.
const maxData = 64 << 10

// An encoder appends one message to buf: begin, the attributes, then end or endWithData.
type encoder struct {
	buf    []byte
	binary bool

	id    uint32
	flags int // where the low byte of the current packet's flags is in buf
}

func (e *encoder) begin(id uint32) {
	if e.binary {
		e.id = id
		e.header(flagObject)
		e.flags = len(e.buf) - 1
	}
}

func (e *encoder) header(flags uint32) {
	e.buf = binary.BigEndian.AppendUint32(e.buf, syncWord)
	e.buf = binary.BigEndian.AppendUint32(e.buf, e.id)
	e.buf = binary.BigEndian.AppendUint32(e.buf, flags)
}

// put appends an attribute, whose value must hold neither NUL nor LF.
func put[T string | []byte](e *encoder, name byte, value T) {
	if e.binary {
		e.buf = appendLength(e.buf, len(value)+1)
		e.buf = append(e.buf, value...)
		e.buf = append(e.buf, name)
		return
	}
	e.buf = append(e.buf, name)
	e.buf = append(e.buf, value...)
	e.buf = append(e.buf, '\n')
}

func (e *encoder) putNumber(name byte, n int64) {
	var digits [20]byte
	put(e, name, strconv.AppendInt(digits[:0], n, 10))
}

func (e *encoder) end() {
	if e.binary {
		e.buf = append(e.buf, 0)
	} else {
		e.buf = append(e.buf, '\n')
	}
}

// endWithData ends a message in BINARY mode, in as many packets as data needs.
func (e *encoder) endWithData(data []byte) {
	e.end()
	for {
		n := min(len(data), maxData)
		e.buf[e.flags] |= flagData
		e.buf = binary.BigEndian.AppendUint32(e.buf, uint32(n))
		e.buf = append(e.buf, data[:n]...)
		data = data[n:]
		if len(data) == 0 {
			return
		}
		e.buf[e.flags] |= flagContinued
		e.header(0)
		e.flags = len(e.buf) - 1
	}
}

// appendLength is the inverse of readLength. A form of width bytes holds 5*width+1
// bits: its first byte begins with width ones, and each later one carries six bits.
func appendLength(buf []byte, n int) []byte {
	if n < 0x80 {
		return append(buf, byte(n))
	}
	width := 2
	for n >= 1<<(5*width+1) {
		width++
	}
	buf = append(buf, ^byte(0xff>>width)|byte(n>>(6*(width-1))))
	for shift := 6 * (width - 2); shift >= 0; shift -= 6 {
		buf = append(buf, 0x80|byte(n>>shift)&0x3f)
	}
	return buf
}
