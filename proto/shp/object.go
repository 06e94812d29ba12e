package shp

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
)

// The pseudo-attributes around a child object. The value of the first is the
// child's name; the second has none.
const (
	openChild  = '('
	closeChild = ')'
)

var errMalformed = errors.New("malformed")

type attribute struct {
	name  byte
	value []byte
}

// An object is its attributes in the order sent, those of its children included.
// Both encodings are this flat, so no depth of nesting costs any stack.
type object []attribute

// check reports whether the object is well formed. The other methods are safe on
// one that is not.
func (o object) check() error {
	depth := 0
	for _, a := range o {
		switch {
		case !printable(a.name):
			return fmt.Errorf("%w object: byte %#02x cannot name an attribute", errMalformed, a.name)
		case bytes.IndexByte(a.value, 0) >= 0:
			return fmt.Errorf("%w object: attribute %c holds a NUL", errMalformed, a.name)
		case a.name == openChild:
			if len(a.value) != 1 || !printable(a.value[0]) {
				return fmt.Errorf("%w object: a child's name is one character", errMalformed)
			}
			depth++
		case a.name == closeChild:
			if len(a.value) != 0 || depth == 0 {
				return fmt.Errorf("%w object: a ) must stand alone and close a child", errMalformed)
			}
			depth--
		}
	}
	if depth > 0 {
		return fmt.Errorf("%w object: a child is not closed", errMalformed)
	}
	return nil
}

func printable(b byte) bool { return '!' <= b && b <= '~' }

// values yields the object's own values of that name.
func (o object) values(name byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for i := 0; i < len(o); i++ {
			if o[i].name == openChild {
				i = o.endOfChild(i)
			} else if o[i].name == name && !yield(o[i].value) {
				return
			}
		}
	}
}

// get returns the first value of that name.
func (o object) get(name byte) ([]byte, bool) {
	for value := range o.values(name) {
		return value, true
	}
	return nil, false
}

// children yields the object's own children with their names.
func (o object) children() iter.Seq2[string, object] {
	return func(yield func(string, object) bool) {
		for i := 0; i < len(o); i++ {
			if o[i].name != openChild {
				continue
			}
			end := o.endOfChild(i)
			if !yield(string(o[i].value), o[i+1:end]) {
				return
			}
			i = end
		}
	}
}

func (o object) endOfChild(open int) int {
	depth := 0
	for i := open; i < len(o); i++ {
		switch o[i].name {
		case openChild:
			depth++
		case closeChild:
			depth--
			if depth == 0 {
				return i
			}
		}
	}
	return len(o)
}
