// Package extprot is the part of the extprot serialization that obigstore uses:
// a decoder for its requests and an encoder for its statistics.
//
// The package is a part of the kvd server and no supported API.
package extprot

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"kvd/internal/kverr"
)

// ErrMalformed means that a value is cut short or not of the expected type.
var ErrMalformed = errors.New("malformed extprot value")

// Every value opens with the varint tag<<4 | wire type.
const (
	wireInt      = 0
	wireTuple    = 1
	wireBool     = 2
	wireString   = 3
	wireList     = 5
	wireLong     = 6
	wireFloat    = 8
	wireConstant = 10
)

// Decoder holds what all the Fields of one value share. The first error sticks
// and makes every later read return zero, so callers check Err once at the end.
type Decoder struct {
	err      error
	maxItems int
	items    int
}

// Start returns the Fields that hold the one value in data. Its lists may have
// maxItems items in all.
func (d *Decoder) Start(data []byte, maxItems int) Fields {
	*d = Decoder{maxItems: maxItems}
	return Fields{d: d, data: data, left: 1}
}

// Err returns the first error.
func (d *Decoder) Err() error { return d.err }

// Items returns how many list items have been announced so far.
func (d *Decoder) Items() int { return min(d.items, d.maxItems) }

// Fields is the unread part of a tuple or a list. Surplus elements are simply
// left unread. A missing element reads as false, the empty list or the first
// constant; where there is no such default it is an error.
type Fields struct {
	d    *Decoder
	data []byte
	left uint64
}

// Len returns the number of unread elements, which is 0 after an error.
func (f *Fields) Len() int {
	if f.d.err != nil {
		return 0
	}
	return int(f.left)
}

// Reject fails the decoding, for a tag that the caller does not know.
func (f *Fields) Reject() {
	if f.d.err == nil {
		f.d.err = ErrMalformed
	}
}

// Int reads an int.
func (f *Fields) Int() int64 {
	f.expect(wireInt)
	v := f.uvarint()
	return int64(v>>1) ^ -int64(v&1) // zigzag decoding
}

// Long reads a long.
func (f *Fields) Long() int64 {
	f.expect(wireLong)
	b := f.take(8)
	if b == nil {
		return 0
	}
	return int64(binary.LittleEndian.Uint64(b))
}

// Bool reads a bool.
func (f *Fields) Bool() bool {
	if f.Len() == 0 {
		return false
	}
	f.expect(wireBool)
	b := f.take(1)
	return b != nil && b[0] != 0
}

// Bytes reads a string. The result points into the input, and is nil only
// after an error.
func (f *Fields) Bytes() []byte {
	f.expect(wireString)
	return f.take(f.uvarint())
}

// List reads a list.
func (f *Fields) List() Fields {
	if f.Len() == 0 {
		return Fields{d: f.d}
	}
	f.expect(wireList)
	list := f.body()
	f.d.items += list.Len()
	if f.d.err == nil && f.d.items > f.d.maxItems {
		f.d.err = fmt.Errorf("%w: a request has at most %d list items",
			kverr.ErrTooLarge, f.d.maxItems)
	}
	return list
}

// Union reads one alternative of a union: a tuple, or else a constant. The two
// kinds are numbered separately.
func (f *Fields) Union() (tag int, tuple Fields, isTuple bool) {
	if f.Len() == 0 {
		return 0, Fields{d: f.d}, false
	}
	tag, wire := f.prefix()
	switch wire {
	case wireTuple:
		return tag, f.body(), true
	case wireConstant:
		return tag, Fields{d: f.d}, false
	}
	f.Reject()
	return 0, Fields{d: f.d}, false
}

// Tuple reads a plain tuple or a record. A missing one has only missing elements.
func (f *Fields) Tuple() Fields {
	if f.Len() == 0 {
		return Fields{d: f.d}
	}
	f.expect(wireTuple)
	return f.body()
}

// Option reads an option, whose value is the one element of the result.
func (f *Fields) Option() (value Fields, present bool) {
	tag, value, present := f.Union()
	if tag != 0 {
		f.Reject()
	}
	return value, present
}

// Constant reads a union that has n constants and nothing else.
func (f *Fields) Constant(n int) int {
	tag, _, isTuple := f.Union()
	if isTuple || tag >= n {
		f.Reject()
	}
	return tag
}

// prefix begins the next element, and returns its tag and wire type.
func (f *Fields) prefix() (tag, wire int) {
	if f.left == 0 {
		f.Reject()
		return 0, 0
	}
	f.left--
	p := f.uvarint()
	return int(min(p>>4, math.MaxInt32)), int(p & 15)
}

// expect begins the next element, which must have that wire type and the tag 0.
func (f *Fields) expect(want int) {
	tag, wire := f.prefix()
	if tag != 0 || wire != want {
		f.Reject()
	}
}

// body reads the size, the count and the elements of a tuple or a list.
func (f *Fields) body() Fields {
	body := Fields{d: f.d, data: f.take(f.uvarint())}
	body.left = body.uvarint()
	if body.left > uint64(len(body.data)) { // an element takes at least a byte
		f.Reject()
	}
	return body
}

func (f *Fields) uvarint() uint64 {
	v, n := binary.Uvarint(f.data)
	if n <= 0 || f.d.err != nil {
		f.Reject()
		return 0
	}
	f.data = f.data[n:]
	return v
}

func (f *Fields) take(n uint64) []byte {
	if n > uint64(len(f.data)) || f.d.err != nil {
		f.Reject()
		return nil
	}
	b := f.data[:n:n]
	f.data = f.data[n:]
	return b
}
