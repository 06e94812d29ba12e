package textframe

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"

	"kvd/internal/kverr"
)

const (
	// Elements of up to maxBlock bytes share blocks, to save allocations.
	minBlock     = 1 << 10
	maxBlock     = 64 << 10 // the most that is allocated ahead of the bytes received
	keptElements = 1 << 10  // a longer element list is not reused
	elementCost  = 64       // an element's slice, and what its reader builds from it
	chargeStep   = 4 << 10  // smaller amounts are added up before Charge is called
)

// ErrMalformed means that the framing is broken, so the stream cannot go on.
var ErrMalformed = errors.New("malformed text frame")

// Reader reads frames. It takes a bare LF for CRLF and ignores empty lines
// between frames. It allocates as bytes arrive, whatever sizes a frame announces.
type Reader struct {
	// MaxBytes and MaxElements bound an array payload, unless they are zero.
	// Bytes are counted as sent with CRLF line ends.
	MaxBytes, MaxElements int
	// Charge, if set, is told of the memory that a frame takes as it arrives.
	// It may wait, and its error ends the stream.
	Charge func(bytes int) error

	in        *bufio.Reader
	id        []byte
	block     []byte // holds the latest elements
	elements  [][]byte
	uncharged int // bytes not yet passed to Charge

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
// once, with its ID, the elements read so far and kverr.ErrTooLarge, and the next
// call skips the rest of it. Any other error ends the stream.
func (r *Reader) Read() (Frame, error) {
	if err := r.Skip(); err != nil {
		return Frame{}, err
	}
	line, err := r.firstLine()
	if err != nil {
		return Frame{}, err
	}
	if line[0] != '@' {
		return Frame{}, fmt.Errorf("%w: it does not begin with @id", ErrMalformed)
	}
	r.id = append(r.id[:0], line[1:]...)
	f := Frame{ID: r.id}
	err = r.payload(&f)
	return f, err
}

// firstLine returns the next line that is not empty, or io.EOF if there is none.
func (r *Reader) firstLine() ([]byte, error) {
	for {
		if _, err := r.in.Peek(1); err != nil {
			return nil, err
		}
		line, err := ReadLine(r.in)
		if err != nil || len(line) > 0 {
			return line, err
		}
	}
}

// Skip invalidates the last frame: it lets go of a large frame's memory and
// discards what is unread of a refused one. Read does so itself; a server calls
// Skip before it waits for the next frame without a deadline.
func (r *Reader) Skip() error {
	clear(r.elements)
	r.elements = r.elements[:0]
	r.block = r.block[:0]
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
	line, err := ReadLine(r.in)
	if err != nil {
		return err
	}
	if string(line) == "+OK" {
		f.Kind = OK
		return nil
	}
	if len(line) > 0 {
		f.Kind = Kind(line[0])
		n, ok := ParseInt(line[1:])
		switch {
		case ok && f.Kind == Int, ok && f.Kind == Error && n >= 0:
			f.Number = n
			return nil
		case ok && f.Kind == Array && n >= 0:
			err := r.array(n, len(line)+len(crlf))
			f.Elements = r.elements
			return err
		}
	}
	return fmt.Errorf("%w: no payload follows the id", ErrMalformed)
}

// array reads count elements into r.elements. total is the size of the payload so far.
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
			r.unreadBytes = size
			r.unreadElements = count - 1
			return fmt.Errorf("%w: a request has at most %d bytes", kverr.ErrTooLarge, r.MaxBytes)
		}
		var data []byte
		if size >= 0 {
			total += int(size)
			data, err = r.element(int(size))
			if err != nil {
				return err
			}
		}
		r.elements = append(r.elements, data)
		if err := r.charge(elementCost); err != nil {
			return err
		}
	}
	return r.flushCharge()
}

// charge counts n bytes of memory, and passes the count on once it reaches chargeStep.
func (r *Reader) charge(n int) error {
	r.uncharged += n
	if r.uncharged < chargeStep {
		return nil
	}
	return r.flushCharge()
}

func (r *Reader) flushCharge() error {
	if r.Charge == nil {
		return nil
	}
	n := r.uncharged
	r.uncharged = 0
	return r.Charge(n)
}

// elementSize reads a "$size" line, in which -1 stands for the nil element. It also
// returns how many bytes frame the element.
func (r *Reader) elementSize() (size int64, framing int, err error) {
	line, err := ReadLine(r.in)
	if err != nil {
		return 0, 0, err
	}
	if len(line) > 0 && line[0] == '$' {
		size, ok := ParseInt(line[1:])
		switch {
		case ok && size == -1:
			return size, len(line) + len(crlf), nil
		case ok && size >= 0:
			return size, len(line) + 2*len(crlf), nil
		}
	}
	return 0, 0, fmt.Errorf("%w: an element does not begin with $length", ErrMalformed)
}

// element reads size bytes and the line end that follows them.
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
		if err := r.charge(step); err != nil {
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
