package obdump

import (
	"encoding/binary"
)

func appendString(dst, s []byte) []byte {
	dst = binary.AppendUvarint(dst, uint64(len(s)))
	return append(dst, s...)
}

// input is consumed from the front. Reading past its end sets short.
type input struct {
	rest  []byte
	short bool
}

func (in *input) fail() {
	in.rest = nil
	in.short = true
}

func (in *input) take(n uint64) []byte {
	if n > uint64(len(in.rest)) {
		in.fail()
		return nil
	}
	data := in.rest[:n:n]
	in.rest = in.rest[n:]
	return data
}

func (in *input) uvarint() uint64 {
	v, n := binary.Uvarint(in.rest)
	if n <= 0 {
		in.fail()
		return 0
	}
	in.rest = in.rest[n:]
	return v
}

func (in *input) string() []byte { return in.take(in.uvarint()) }
