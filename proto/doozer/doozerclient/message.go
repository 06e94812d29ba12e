package doozerclient

import (
	"encoding/binary"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"

	"kvd/internal/kverr"
)

const (
	verbGet    = 1
	verbRev    = 5
	verbGetDir = 14
	verbStat   = 16
	verbSelf   = 20
	verbAccess = 99
)

const (
	codeTooLate = 4
	codeIsDir   = 21
)

var errForeign = errors.New("the reply is not doozer 0.8: is this the right port, and does it want TLS?")

type request struct {
	verb   uint64
	path   string
	value  string
	offset int
	rev    int64 // 0 is left out, which means the present
}

type response struct {
	tag, code, length uint64
	rev               int64
	path, detail      string
	value             []byte
}

func (r request) appendFrame(dst []byte, tag int) []byte {
	start := len(dst)
	dst = append(dst, 0, 0, 0, 0)
	number := func(field protowire.Number, n uint64) {
		dst = protowire.AppendVarint(protowire.AppendTag(dst, field, protowire.VarintType), n)
	}
	text := func(field protowire.Number, s string) {
		if s != "" {
			dst = protowire.AppendString(protowire.AppendTag(dst, field, protowire.BytesType), s)
		}
	}
	number(1, uint64(tag))
	number(2, r.verb)
	text(4, r.path)
	text(5, r.value)
	number(7, uint64(r.offset))
	if r.rev != 0 {
		number(9, uint64(r.rev))
	}
	binary.BigEndian.PutUint32(dst[start:], uint32(len(dst)-start-4))
	return dst
}

func parseResponse(message []byte) (r response, err error) {
	for len(message) > 0 {
		field, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return response{}, errForeign
		}
		_, _, tagSize := protowire.ConsumeTag(message)
		var number uint64
		var data []byte
		switch kind {
		case protowire.VarintType:
			number, _ = protowire.ConsumeVarint(message[tagSize:])
		case protowire.BytesType:
			data, _ = protowire.ConsumeBytes(message[tagSize:])
		}
		message = message[size:]
		switch field {
		case 1:
			r.tag = number
		case 3:
			r.rev = int64(number)
		case 5:
			r.path = string(data)
		case 6:
			r.value = data
		case 8:
			r.length = number
		case 100:
			r.code = number
		case 101:
			r.detail = string(data)
		}
	}
	return r, nil
}

func (r response) err() error {
	switch {
	case r.code == 0:
		return nil
	case r.code == codeTooLate:
		return kverr.ErrCompacted
	case r.detail == kverr.ErrDenied.Error():
		return fmt.Errorf("%w: the secret is wrong or missing", kverr.ErrDenied)
	case r.detail != "":
		return errors.New(r.detail)
	}
	return fmt.Errorf("doozer error %d", r.code)
}
