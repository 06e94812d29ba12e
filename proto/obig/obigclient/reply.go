package obigclient

import (
	"errors"

	"kvd/proto/obig/textframe"
)

// Reply is a frame other than an error. It owns its memory.
type Reply struct {
	Kind     textframe.Kind
	Number   int64
	Elements [][]byte
}

// copyReply copies a frame, whose memory the reader is about to reuse. All elements
// share one allocation, but appending to one cannot overwrite the next.
func copyReply(frame textframe.Frame) Reply {
	reply := Reply{Kind: frame.Kind, Number: frame.Number}
	if len(frame.Elements) == 0 {
		return reply
	}
	block := make([]byte, 0, totalSize(frame.Elements))
	reply.Elements = make([][]byte, len(frame.Elements))
	for i, element := range frame.Elements {
		if element != nil {
			start := len(block)
			block = append(block, element...)
			reply.Elements[i] = block[start:len(block):len(block)]
		}
	}
	return reply
}

// Size is the number of bytes in the elements.
func (r Reply) Size() int { return totalSize(r.Elements) }

func totalSize(elements [][]byte) int {
	size := 0
	for _, element := range elements {
		size += len(element)
	}
	return size
}

// Fields returns a reader of the elements.
func (r Reply) Fields() Fields { return Fields{rest: r.Elements} }

// Fields takes the elements of a reply in order. Taking one that is missing or
// of the wrong form yields a zero value, and makes Err report it.
type Fields struct {
	rest [][]byte
	bad  bool
}

// More reports whether an element is left and none was bad.
func (f *Fields) More() bool { return len(f.rest) > 0 && !f.bad }

// Bytes takes an element. Only the nil element is a nil slice.
func (f *Fields) Bytes() []byte {
	if len(f.rest) == 0 {
		f.bad = true
		return nil
	}
	element := f.rest[0]
	f.rest = f.rest[1:]
	return element
}

// Text takes an element as a string.
func (f *Fields) Text() string { return string(f.Bytes()) }

// Int takes a decimal element.
func (f *Fields) Int() int64 {
	n, _ := f.OptionalInt()
	return n
}

// OptionalInt takes an element that is decimal or nil.
func (f *Fields) OptionalInt() (n int64, present bool) {
	element := f.Bytes()
	n, present = textframe.ParseInt(element)
	if element != nil && !present {
		f.bad = true
	}
	return n, present
}

// Err reports a reply that did not have the form expected of it.
func (f *Fields) Err() error {
	if f.bad {
		return errors.New("malformed reply from the server")
	}
	return nil
}
