// Package textframe reads and writes the frames of obigstore's text protocol,
// requests and replies alike. A frame is the line "@id" and one payload: "+OK",
// ":integer", "-code", or "*N" followed by N length-prefixed elements.
//
// The package is a part of the kvd server and no supported API.
package textframe

import "strconv"

const crlf = "\r\n"

// AppendID begins a frame. Exactly one payload must follow.
func AppendID[T string | []byte](dst []byte, id T) []byte {
	dst = append(dst, '@')
	dst = append(dst, id...)
	return append(dst, crlf...)
}

// AppendOK appends the payload "+OK".
func AppendOK(dst []byte) []byte { return append(dst, "+OK\r\n"...) }

// AppendInt appends an integer payload.
func AppendInt(dst []byte, n int64) []byte { return appendLine(dst, ':', n) }

// AppendError appends an error payload. The code is positive.
func AppendError(dst []byte, code int) []byte { return appendLine(dst, '-', int64(code)) }

// AppendArray begins an array payload. Exactly n elements must follow.
func AppendArray(dst []byte, n int) []byte { return appendLine(dst, '*', int64(n)) }

// AppendElement appends an element. A nil slice is the empty element, not nil.
func AppendElement[T string | []byte](dst []byte, data T) []byte {
	dst = appendLine(dst, '$', int64(len(data)))
	dst = append(dst, data...)
	return append(dst, crlf...)
}

// AppendNumber appends an element that holds n in decimal.
func AppendNumber(dst []byte, n int64) []byte {
	var digits [20]byte
	return AppendElement(dst, strconv.AppendInt(digits[:0], n, 10))
}

// AppendNil appends the nil element.
func AppendNil(dst []byte) []byte { return append(dst, "$-1\r\n"...) }

// AppendElements appends a whole array payload, in which a nil slice is nil.
func AppendElements(dst []byte, elements ...[]byte) []byte {
	dst = AppendArray(dst, len(elements))
	for _, e := range elements {
		if e == nil {
			dst = AppendNil(dst)
		} else {
			dst = AppendElement(dst, e)
		}
	}
	return dst
}

func appendLine(dst []byte, marker byte, n int64) []byte {
	dst = append(dst, marker)
	dst = strconv.AppendInt(dst, n, 10)
	return append(dst, crlf...)
}
