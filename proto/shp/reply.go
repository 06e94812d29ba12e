package shp

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"kvd/proto/filecmd"
	"kvd/proto/wire"
)

const (
	statusItem = "100 more follows"
	statusDone = "200 OK"
)

// A reply encodes the answers to one request. It is a filecmd.Replier.
type reply struct {
	binary   bool
	packetID uint32
	id       []byte           // nil if the request had none; in BINARY mode, packetID in decimal
	cmd      *filecmd.Command // nil for INIT and for what was not understood
	watching bool             // it has been answered, and the rest is reports
}

func (s *server) replyTo(m *message) *reply {
	r := &reply{binary: s.binary, packetID: m.id}
	if s.binary {
		r.id = strconv.AppendUint(nil, uint64(m.id), 10)
	} else {
		r.id, _ = m.get(attrID)
	}
	return r
}

// Started answers a request for a watch.
func (r *reply) Started(out *wire.Out) {
	out.Buf = finish(r.answer(out, attrSuccess, statusDone), nil, filecmd.Item{})
	r.watching = true
}

// Item sends an entry of a listing, or reports a change.
func (r *reply) Item(out *wire.Out, item filecmd.Item) {
	if r.watching {
		out.Buf = finish(r.report(out, "EVENT"), r.cmd.Item, item)
	} else {
		out.Buf = finish(r.answer(out, attrSuccess, statusItem), r.cmd.Item, item)
	}
}

// Done sends the last reply, or reports that a watch has ended.
func (r *reply) Done(out *wire.Out, result filecmd.Item, err error) {
	var e encoder
	var fields []filecmd.Field
	switch {
	case err == nil:
		e = r.answer(out, attrSuccess, statusDone)
		if r.cmd != nil {
			fields = r.cmd.Result
		}
	case r.watching || (r.binary && r.packetID == 0):
		e = r.report(out, "END")
		put(&e, attrEnd, statusOf(err))
	default:
		e = r.answer(out, attrFailure, statusOf(err))
	}
	out.Buf = finish(e, fields, result)
}

// answer begins a reply to the request.
func (r *reply) answer(out *wire.Out, sign byte, status string) encoder {
	e := encoder{buf: out.Buf, binary: r.binary}
	e.begin(r.packetID)
	put(&e, sign, status)
	if r.id != nil && !r.binary {
		put(&e, attrID, r.id)
	}
	return e
}

// report begins a message that answers no request, and names the watch that it serves.
func (r *reply) report(out *wire.Out, kind string) encoder {
	e := encoder{buf: out.Buf, binary: r.binary}
	e.begin(0)
	put(&e, attrCommand, kind)
	if r.id != nil {
		put(&e, attrWatch, r.id)
	}
	return e
}

// finish appends the fields, of which a value is the last, and ends the message.
func finish(e encoder, fields []filecmd.Field, item filecmd.Item) []byte {
	for _, field := range fields {
		switch {
		case field == filecmd.Path:
			put(&e, letters[field], item.Path)
		case field != filecmd.Value:
			e.putNumber(letters[field], field.Number(item))
		case item.Cas == 0: // no file, so no value
		case e.binary:
			e.endWithData(item.Value)
			return e.buf
		case slices.ContainsFunc(item.Value, func(b byte) bool { return b < ' ' && b != '\t' }):
			// Sherlock's own writer refuses these bytes.
			e.buf = append(e.buf, attrHex)
			e.buf = hex.AppendEncode(e.buf, item.Value)
			e.buf = append(e.buf, '\n')
		default:
			put(&e, letters[field], item.Value)
		}
	}
	e.end()
	return e.buf
}

func statusOf(err error) string {
	code := filecmd.Code(err)
	switch {
	case errors.Is(err, errMalformed):
		code = 1
	case errors.Is(err, errOutOfTurn):
		code = 2
	case errors.Is(err, errCapability):
		code = 3
	}
	return fmt.Sprintf("%03d %s", code, oneLine(err.Error()))
}

// oneLine keeps text that a client may have chosen from ending its attribute.
func oneLine(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}
