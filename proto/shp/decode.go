package shp

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// The header of a packet in BINARY mode.
const (
	syncWord   = 0xcafef00d
	headerSize = 12

	flagObject    = 1
	flagData      = 2
	flagContinued = 4
)

// attributeCost is the memory of an attribute besides its value, with the slack
// of a growing list.
const attributeCost = 64

// source is the reading side of a wire.Conn.
type source interface {
	Next(n int) ([]byte, error)
	Append(dst []byte, n int) ([]byte, error)
	ReadLine(limit int) ([]byte, error)
	Charge(n int) error
}

// A message is a whole request or reply. Only BINARY mode has an id and data.
type message struct {
	object
	id      uint32
	data    []byte
	hasData bool
	size    int // as sent
}

// A decoder reads messages. After an error it cannot go on, but the message it
// returns tells which request to blame, if any.
type decoder struct {
	in    source
	limit int // bytes in all the messages being read

	size, attributes int // of all the messages being read

	sawLine, crlf bool                // the first line decides how lines end
	unfinished    map[uint32]*message // continued, by id
}

// readText reads an object in the plain form. A stray empty line is an empty object.
func (d *decoder) readText() (*message, error) {
	m := new(message)
	defer d.forget(m)
	for {
		line, err := d.in.ReadLine(d.limit)
		if err != nil {
			return m, err
		}
		if err := d.count(m, len(line)+1); err != nil {
			return m, err
		}
		if !d.sawLine {
			d.sawLine = true
			d.crlf = bytes.HasSuffix(line, []byte{'\r'})
		}
		if d.crlf {
			line = bytes.TrimSuffix(line, []byte{'\r'})
		}
		if len(line) == 0 {
			return m, nil
		}
		if err := d.add(m, line[0], bytes.Clone(line[1:])); err != nil {
			return m, err
		}
	}
}

// readBinary reads packets until one of them ends a message. The packets of
// different messages may alternate.
func (d *decoder) readBinary() (*message, error) {
	for {
		header, err := d.in.Next(headerSize)
		if err != nil {
			return new(message), err
		}
		if binary.BigEndian.Uint32(header) != syncWord {
			return new(message), fmt.Errorf("%w packet: it does not begin with %#x", errMalformed, uint32(syncWord))
		}
		id := binary.BigEndian.Uint32(header[4:])
		flags := binary.BigEndian.Uint32(header[8:])
		m := d.unfinished[id]
		if m == nil {
			m = &message{id: id}
		}
		if err := d.readPacket(m, flags); err != nil {
			return m, err
		}
		if flags&flagContinued == 0 {
			d.forget(m)
			return m, nil
		}
		if d.unfinished == nil {
			d.unfinished = map[uint32]*message{}
		}
		d.unfinished[id] = m
		count := len(d.unfinished)
		err = kverr.CheckSize("the number of unfinished requests", count, limits.ContinuedRequests)
		if err != nil {
			return m, err
		}
	}
}

func (d *decoder) readPacket(m *message, flags uint32) error {
	if flags&^(flagObject|flagData|flagContinued) != 0 {
		return fmt.Errorf("%w packet: unknown flags in %#x", errMalformed, flags)
	}
	if err := d.count(m, headerSize); err != nil {
		return err
	}
	if flags&flagObject != 0 {
		if err := d.readAttributes(m); err != nil {
			return err
		}
	}
	if flags&flagData == 0 {
		return nil
	}
	field, err := d.in.Next(4)
	if err != nil {
		return err
	}
	n := int(min(binary.BigEndian.Uint32(field), math.MaxInt32-4))
	if err := d.count(m, 4+n); err != nil {
		return err
	}
	m.hasData = true
	m.data, err = d.in.Append(m.data, n)
	return err
}

// readAttributes reads the V33 form: for each attribute a length, the value and
// then the name, and at the end a length of zero.
func (d *decoder) readAttributes(m *message) error {
	for {
		n, width, err := readLength(d.in)
		if err != nil {
			return err
		}
		if err := d.count(m, width+n); err != nil {
			return err
		}
		if n == 0 {
			return nil
		}
		b, err := d.in.Append(nil, n)
		if err != nil {
			return err
		}
		if err := d.add(m, b[n-1], b[:n-1]); err != nil {
			return err
		}
	}
}

// readLength reads a number in the original six-byte layout of UTF-8. Package
// utf8 would refuse surrogates and anything past 0x10ffff.
func readLength(in source) (n, width int, err error) {
	b, err := in.Next(1)
	if err != nil {
		return 0, 0, err
	}
	width = bits.LeadingZeros8(^b[0])
	if width == 0 {
		return int(b[0]), 1, nil
	}
	if width == 1 || width > 6 {
		return 0, 0, fmt.Errorf("%w packet: a length cannot begin with %#02x", errMalformed, b[0])
	}
	n = int(b[0] & (0x7f >> width))
	b, err = in.Next(width - 1)
	if err != nil {
		return 0, 0, err
	}
	for _, next := range b {
		if next&0xc0 != 0x80 {
			return 0, 0, fmt.Errorf("%w packet: a length cannot go on with %#02x", errMalformed, next)
		}
		n = n<<6 | int(next&0x3f)
	}
	return n, width, nil
}

// count adds n bytes to m, and fails if the messages being read then pass the limit.
func (d *decoder) count(m *message, n int) error {
	m.size += n
	d.size += n
	return kverr.CheckSize("request frame", d.size, d.limit)
}

func (d *decoder) add(m *message, name byte, value []byte) error {
	m.object = append(m.object, attribute{name, value})
	d.attributes++
	err := kverr.CheckSize("the number of attributes", d.attributes, limits.RequestElements)
	if err != nil {
		return err
	}
	return d.in.Charge(attributeCost)
}

// forget takes a finished message out of the totals.
func (d *decoder) forget(m *message) {
	delete(d.unfinished, m.id)
	d.size -= m.size
	d.attributes -= len(m.object)
}

// kept returns the memory that unfinished messages take.
func (d *decoder) kept() int { return d.size + d.attributes*attributeCost }
