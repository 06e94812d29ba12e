package obigclient

import (
	"strconv"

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

// Bytes is an element that holds data. A nil slice makes an empty element, not the nil one.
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

// RequestSize returns about how many bytes a request takes on the wire.
func RequestSize(args []Arg) (size int) {
	const framing = 8
	for i := range args {
		size += framing + len(args[i].text) + len(args[i].data)
	}
	return size
}

// appendRequest appends the frame of a request to dst.
func appendRequest(dst []byte, id int64, args []Arg) []byte {
	var digits [20]byte
	dst = textframe.AppendID(dst, strconv.AppendInt(digits[:0], id, 10))
	dst = textframe.AppendArray(dst, len(args))
	for i := range args {
		arg := &args[i]
		switch arg.kind {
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
