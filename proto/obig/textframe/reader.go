package textframe

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"kvd/internal/kverr"
)

// Kind says which payload a frame has. Its value is the payload's first byte.
type Kind byte

// The payloads. A request is always an Array.
const (
	OK    Kind = '+'
	Int   Kind = ':'
	Error Kind = '-'
	Array Kind = '*'
)

// MaxLine bounds a line, and so a request id, in bytes without the line end.
const MaxLine = 1024

const (
	minBlock     = 1 << 10
	maxBlock     = 64 << 10 // the most that is allocated ahead of the bytes received
	keptElements = 1 << 10  // a longer element list is not reused
	elementCost  = 64       // an element's slice, and what its reader builds from it
	chargeStep   = 4 << 10
)

// ErrMalformed means that the framing is broken, so the stream cannot go on.
var ErrMalformed = errors.New("malformed text frame")

// Frame is a request or a reply.
type Frame struct {
	ID       []byte // nil if reading failed before the id
	Kind     Kind
	Number   int64    // of an Int, or the positive code of an Error
	Elements [][]byte // of an Array; only the nil element is a nil slice
}

// Detach makes the bytes of the id and of each element outlive the next Read.
// The list of elements itself still dies then.
func (f *Frame) Detach() {
	size := len(f.ID)
	for _, e := range f.Elements {
		if len(e) <= maxBlock {
			size += len(e)
		}
	}
	own := make([]byte, 0, size)
	move := func(b []byte) []byte {
		own = append(own, b...)
		return own[len(own)-len(b) : len(own) : len(own)]
	}
	f.ID = move(f.ID)
	for i, e := range f.Elements {
		if e != nil && len(e) <= maxBlock { // a larger one shares no block
			f.Elements[i] = move(e)
		}
	}
}

// Reader reads frames. It takes a bare LF for CRLF and ignores empty lines
// between frames. Its memory follows the bytes received, not those announced.
type Reader struct {
	// MaxBytes and MaxElements bound an array payload, unless they are zero.
	// Bytes are counted as sent with CRLF line ends.
	MaxBytes, MaxElements int
	// Charge, if set, is told of the memory that a frame takes as it arrives.
	// It may wait, and its error ends the stream.
	Charge func(bytes int) error

	in       *bufio.Reader
	id       []byte
	block    []byte // holds the latest elements
	elements [][]byte
	owed     int // not yet passed to Charge

	// What is left of a frame that was refused for its size.
	unreadBytes    int64 // of a begun element; -1 if there is none
	unreadElements int64
}

// NewReader returns a Reader without bounds. The buffer of in must be larger
// than MaxLine.
func NewReader(in *bufio.Reader) *Reader {
	return &Reader{in: in, id: make([]byte, 0, 16), unreadBytes: -1}
}

// Read returns the next frame, whose slices are valid until the next call.
// It returns io.EOF only between frames. A frame past a bound is reported at
// once, with its ID and kverr.ErrTooLarge, and the next call skips the rest of
// it. Any other error ends the stream.
func (r *Reader) Read() (Frame, error) {
	if err := r.Skip(); err != nil {
		return Frame{}, err
	}
	var line []byte
	for len(line) == 0 {
		if _, err := r.in.Peek(1); err != nil {
			return Frame{}, err
		}
		var err error
		if line, err = r.line(); err != nil {
			return Frame{}, err
		}
	}
	if line[0] != '@' {
		return Frame{}, fmt.Errorf("%w: it does not begin with @id", ErrMalformed)
	}
	r.id = append(r.id[:0], line[1:]...)
	f := Frame{ID: r.id}
	err := r.payload(&f)
	return f, err
}

// Skip ends the life of the last frame: it lets go of a large frame's memory and
// discards what is unread of a refused one. Read does so itself; a server calls
// Skip before it waits for the next frame without a deadline.
func (r *Reader) Skip() error {
	clear(r.elements)
	r.block, r.elements = r.block[:0], r.elements[:0]
	if cap(r.elements) > keptElements {
		r.elements = nil
	}
	for {
		if r.unreadBytes >= 0 {
			if _, err := io.CopyN(io.Discard, r.in, r.unreadBytes); err != nil {
				return midFrame(err)
			}
			r.unreadBytes = -1
			if err := r.elementEnd(); err != nil {
				return err
			}
		}
		if r.unreadElements == 0 {
			return nil
		}
		r.unreadElements--
		size, _, err := r.elementSize()
		if err != nil {
			return err
		}
		r.unreadBytes = size
	}
}

func (r *Reader) payload(f *Frame) error {
	line, err := r.line()
	if err != nil {
		return err
	}
	if string(line) == "+OK" {
		f.Kind = OK
		return nil
	}
	if len(line) > 0 {
		n, ok := ParseInt(line[1:])
		switch f.Kind = Kind(line[0]); {
		case ok && f.Kind == Int, ok && f.Kind == Error && n >= 0:
			f.Number = n
			return nil
		case ok && f.Kind == Array && n >= 0:
			if err := r.array(n, len(line)+len(crlf)); err != nil {
				return err
			}
			f.Elements = r.elements
			return nil
		}
	}
	return fmt.Errorf("%w: no payload follows the id", ErrMalformed)
}

func (r *Reader) array(count int64, total int) error {
	if r.MaxElements > 0 && count > int64(r.MaxElements) {
		r.unreadElements = count
		return fmt.Errorf("%w: a request has at most %d elements", kverr.ErrTooLarge, r.MaxElements)
	}
	for ; count > 0; count-- {
		size, framing, err := r.elementSize()
		if err != nil {
			return err
		}
		total += framing
		if r.MaxBytes > 0 && max(size, 0) > int64(r.MaxBytes-total) {
			r.unreadBytes, r.unreadElements = size, count-1
			return fmt.Errorf("%w: a request has at most %d bytes", kverr.ErrTooLarge, r.MaxBytes)
		}
		var data []byte
		if size >= 0 {
			total += int(size)
			if data, err = r.element(int(size)); err != nil {
				return err
			}
		}
		r.elements = append(r.elements, data)
		if err := r.owe(elementCost, chargeStep); err != nil {
			return err
		}
	}
	return r.owe(0, 0)
}

// owe adds n to the debt, and pays all of it once it reaches threshold.
func (r *Reader) owe(n, threshold int) error {
	if r.owed += n; r.owed < threshold || r.Charge == nil {
		return nil
	}
	n, r.owed = r.owed, 0
	return r.Charge(n)
}

// elementSize reads a "$size" line. It also returns how many bytes frame the element.
func (r *Reader) elementSize() (size int64, framing int, err error) {
	line, err := r.line()
	if err != nil {
		return 0, 0, err
	}
	if len(line) > 0 && line[0] == '$' {
		switch size, ok := ParseInt(line[1:]); {
		case ok && size == -1:
			return size, len(line) + len(crlf), nil
		case ok && size >= 0:
			return size, len(line) + 2*len(crlf), nil
		}
	}
	return 0, 0, fmt.Errorf("%w: an element does not begin with $length", ErrMalformed)
}

func (r *Reader) element(size int) ([]byte, error) {
	var data []byte
	if size <= maxBlock {
		if r.block == nil || size > cap(r.block)-len(r.block) {
			// Earlier elements keep the old block alive.
			r.block = make([]byte, 0, min(max(minBlock, size, 2*cap(r.block)), maxBlock))
		}
		start := len(r.block)
		r.block = r.block[:start+size]
		data = r.block[start : start : start+size]
	}
	for len(data) < size {
		step := min(size-len(data), max(len(data), maxBlock))
		if err := r.owe(step, chargeStep); err != nil {
			return nil, err
		}
		data = slices.Grow(data, step)[:len(data)+step]
		if _, err := io.ReadFull(r.in, data[len(data)-step:]); err != nil {
			return nil, midFrame(err)
		}
	}
	return data, r.elementEnd()
}

func (r *Reader) elementEnd() error {
	b, err := r.in.ReadByte()
	if err == nil && b == '\r' {
		b, err = r.in.ReadByte()
	}
	if err == nil && b != '\n' {
		return fmt.Errorf("%w: an element is longer than announced", ErrMalformed)
	}
	return midFrame(err)
}

func (r *Reader) line() ([]byte, error) { return ReadLine(r.in) }

// ReadLine returns a line of at most MaxLine bytes, without its CRLF or LF. The
// slice is valid until the next read from in.
func ReadLine(in *bufio.Reader) ([]byte, error) {
	line, err := in.ReadSlice('\n')
	if err == nil {
		line = line[:len(line)-1]
		if n := len(line); n > 0 && line[n-1] == '\r' {
			line = line[:n-1]
		}
	}
	if len(line) > MaxLine {
		return nil, fmt.Errorf("%w: a line has at most %d bytes", ErrMalformed, MaxLine)
	}
	return line, midFrame(err)
}

func midFrame(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// ParseInt parses a decimal integer with an optional minus sign. Unlike
// strconv it needs no string and allocates no error.
func ParseInt(text []byte) (n int64, ok bool) {
	negative := len(text) > 0 && text[0] == '-'
	if negative {
		text = text[1:]
	}
	// The sum is kept negative, where the range is larger by one.
	for _, c := range text {
		digit := int64(c - '0')
		if digit > 9 || n < math.MinInt64/10 || n*10 < math.MinInt64+digit {
			return 0, false
		}
		n = n*10 - digit
	}
	if negative {
		return n, len(text) > 0
	}
	return -n, len(text) > 0 && n != math.MinInt64
}
