package obigclient

import (
	"errors"
	"fmt"
	"strconv"

	"kvd/internal/kverr"
	"kvd/proto/obig/textframe"
)

// Arg is one element of a request. The first is the command's name.
type Arg struct {
	kind   argKind
	text   string
	data   []byte
	number int64
}

type argKind byte

const (
	nilArg argKind = iota
	textArg
	dataArg
	numberArg
)

// Nil is the nil element.
func Nil() Arg { return Arg{} }

// Text is an element that holds s.
func Text(s string) Arg { return Arg{kind: textArg, text: s} }

// Bytes is an element that holds data, which may be nil.
func Bytes(data []byte) Arg { return Arg{kind: dataArg, data: data} }

// Int is an element that holds n in decimal.
func Int(n int64) Arg { return Arg{kind: numberArg, number: n} }

// AppendTexts appends one element for each of texts.
func AppendTexts(args []Arg, texts []string) []Arg {
	for _, text := range texts {
		args = append(args, Text(text))
	}
	return args
}

func appendRequest(dst []byte, id int64, args []Arg) []byte {
	var digits [20]byte
	dst = textframe.AppendID(dst, strconv.AppendInt(digits[:0], id, 10))
	dst = textframe.AppendArray(dst, len(args))
	for i := range args {
		switch arg := &args[i]; arg.kind {
		case textArg:
			dst = textframe.AppendElement(dst, arg.text)
		case dataArg:
			dst = textframe.AppendElement(dst, arg.data)
		case numberArg:
			dst = textframe.AppendNumber(dst, arg.number)
		default:
			dst = textframe.AppendNil(dst)
		}
	}
	return dst
}

// Reply is a frame other than an error. It owns its memory.
type Reply struct {
	Kind     textframe.Kind
	Number   int64
	Elements [][]byte
}

func ownReply(frame textframe.Frame) Reply {
	reply := Reply{Kind: frame.Kind, Number: frame.Number}
	if len(frame.Elements) == 0 {
		return reply
	}
	reply.Elements = frame.Elements
	block := make([]byte, 0, reply.Size())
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
func (r Reply) Size() (size int) {
	for _, element := range r.Elements {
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
	f.bad = f.bad || (element != nil && !present)
	return n, present
}

// Err reports a reply that did not have the form expected of it.
func (f *Fields) Err() error {
	if f.bad {
		return errors.New("malformed reply from the server")
	}
	return nil
}

// Code is an error reply. It unwraps to the kverr sentinel that it stands for.
type Code int

var meanings = map[Code]error{
	400: errors.New("unknown command, bad arguments or finished handle"),
	403: kverr.ErrDenied,
	410: kverr.ErrCompacted,
	412: kverr.ErrNoSession,
	413: fmt.Errorf("%w: the request or its reply passes one of the server's limits", kverr.ErrTooLarge),
	500: errors.New("internal server error, or a transaction older than an hour"),
	501: kverr.ErrDeadlock,
	502: kverr.ErrConflict,
	503: fmt.Errorf("%w: the node has no quorum, or is stopping", kverr.ErrUnavailable),
	504: kverr.ErrUnknown,
	507: kverr.ErrFull,
	604: kverr.ErrInvalidSnapshot,
	605: kverr.ErrCASMismatch,
	606: fmt.Errorf("%w: write /name/name, with only letters, digits, '.' and '-' in a name", kverr.ErrBadPath),
	620: kverr.ErrNotDir,
	621: kverr.ErrIsDir,
}

func (c Code) Error() string {
	if meaning := meanings[c]; meaning != nil {
		return meaning.Error()
	}
	return fmt.Sprintf("server error %d", int(c))
}

func (c Code) Unwrap() error { return meanings[c] }
