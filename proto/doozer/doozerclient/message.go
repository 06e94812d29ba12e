package doozerclient

import (
	"encoding/binary"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"

	"kvd/internal/kverr"
)

// headerSize is the size of the big-endian length that comes before each message.
const headerSize = 4

// The verbs, error codes and field numbers are those of ../v08pb/v08.proto.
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

const (
	requestTag    = 1
	requestVerb   = 2
	requestPath   = 4
	requestValue  = 5
	requestOffset = 7
	requestRev    = 9
)

const (
	responseTag       = 1
	responseRev       = 3
	responsePath      = 5
	responseValue     = 6
	responseLen       = 8
	responseErrCode   = 100
	responseErrDetail = 101
)

var errNotDoozer = errors.New(
	"the reply is not doozer 0.8: is this the right port, and does it want TLS?")

type request struct {
	verb   uint64
	path   string
	value  string
	offset int
	rev    int64 // 0 is left out, which means the present
}

type response struct {
	tag    uint64
	rev    int64
	path   string
	value  []byte
	length uint64 // from STAT: a file's bytes, or a directory's entries
	code   uint64 // 0 unless the request failed
	detail string // the server's text for a failure
}

// appendFrame appends the request to dst, with its length before it.
func (r request) appendFrame(dst []byte, tag int) []byte {
	start := len(dst)
	dst = append(dst, make([]byte, headerSize)...)
	number := func(field protowire.Number, n uint64) {
		dst = protowire.AppendTag(dst, field, protowire.VarintType)
		dst = protowire.AppendVarint(dst, n)
	}
	text := func(field protowire.Number, s string) {
		if s != "" {
			dst = protowire.AppendTag(dst, field, protowire.BytesType)
			dst = protowire.AppendString(dst, s)
		}
	}
	number(requestTag, uint64(tag))
	number(requestVerb, r.verb)
	text(requestPath, r.path)
	text(requestValue, r.value)
	number(requestOffset, uint64(r.offset))
	if r.rev != 0 {
		number(requestRev, uint64(r.rev))
	}
	binary.BigEndian.PutUint32(dst[start:], uint32(len(dst)-start-headerSize))
	return dst
}

// parseResponse skips the fields that it does not know. The response's value is a
// part of message.
func parseResponse(message []byte) (response, error) {
	var r response
	for len(message) > 0 {
		field, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return response{}, errNotDoozer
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
		case responseTag:
			r.tag = number
		case responseRev:
			r.rev = int64(number)
		case responsePath:
			r.path = string(data)
		case responseValue:
			r.value = data
		case responseLen:
			r.length = number
		case responseErrCode:
			r.code = number
		case responseErrDetail:
			r.detail = string(data)
		}
	}
	return r, nil
}

// err is nil unless the response reports a failure.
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
