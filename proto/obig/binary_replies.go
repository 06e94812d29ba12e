package obig

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"kvd/internal/kverr"
	"kvd/proto/obig/extprot"
	"kvd/proto/obig/txn"
)

// Every response payload opens with a status.
const (
	statusOK            = 0
	statusBadRequest    = -1
	statusUnknownHandle = -2
	statusSerialization = -3
	statusInternal      = -4
	statusDeadlock      = -5
	statusConflict      = -6
	statusDenied        = -7
)

const noTimestamp = -1

type binaryFraming struct{}

func (binaryFraming) appendFailure(dst []byte, err error) []byte {
	return appendInt32(dst, binaryStatus(err))
}

func (binaryFraming) isInternal(err error) bool { return binaryStatus(err) == statusInternal }

// binaryStatus returns all that a failure can say. No reason may follow it, because
// clients hang up on surplus bytes.
func binaryStatus(err error) int {
	switch {
	case errors.Is(err, errBadRequest), errors.Is(err, kverr.ErrTooLarge):
		return statusBadRequest
	case errors.Is(err, txn.ErrHandle):
		return statusUnknownHandle
	case errors.Is(err, errSerialization):
		return statusSerialization
	case errors.Is(err, kverr.ErrDeadlock):
		return statusDeadlock
	case errors.Is(err, kverr.ErrConflict), errors.Is(err, kverr.ErrLocksLost):
		return statusConflict
	case errors.Is(err, kverr.ErrDenied):
		return statusDenied
	}
	return statusInternal
}

func (binaryFraming) appendResult(dst []byte, result any) []byte {
	dst = appendOK(dst)
	switch r := result.(type) {
	case nil:
		return dst
	case txn.ID:
		return appendInt32(dst, int(r))
	case foundHandle:
		dst = appendPresent(dst, r != 0)
		if r != 0 {
			dst = appendInt32(dst, int(r))
		}
		return dst
	case txn.Identity:
		dst = appendPresent(dst, r.Own != 0)
		if r.Own != 0 {
			dst = appendInt32(appendInt32(dst, int(r.Own)), int(r.Outermost))
		}
		return dst
	case property:
		return appendOptional(dst, r.value)
	case dumped:
		dst = appendOptional(dst, r.chunk)
		if r.chunk != nil {
			dst = appendOptional(dst, r.cursor)
		}
		return dst
	case loaded:
		if !r.knownFormat {
			return appendInt32(dst, -1)
		}
		return appendInt32(dst, 0)
	case []string:
		return appendList(dst, r, appendString)
	case []txn.Info:
		return appendList(dst, r, appendTransaction)
	case txn.Stats:
		return appendString(dst, encodeStats(r))
	}
	panic(fmt.Sprintf("no binary form for %T", result))
}

func appendTransaction(dst []byte, t txn.Info) []byte {
	beganSeconds := float64(t.Began.UnixMicro()) / 1e6
	dst = appendInt64(dst, t.ID)
	dst = binary.LittleEndian.AppendUint64(dst, math.Float64bits(beganSeconds))
	dst = appendList(dst, t.Wanted, appendLock)
	return appendList(dst, t.Held, appendLock)
}

func appendLock(dst []byte, l txn.Lock) []byte {
	dst = appendString(dst, l.Name)
	return appendBool(dst, l.Exclusive)
}

func encodeStats(s txn.Stats) []byte {
	elements := [][]byte{extprot.Float(s.Uptime)}
	for _, total := range s.Totals {
		elements = append(elements, extprot.Long(total))
	}
	var windows [][]byte
	for _, w := range s.Windows {
		var rates [][]byte
		for _, rate := range w.Rates {
			rates = append(rates, extprot.Float(rate))
		}
		windows = append(windows, extprot.Tuple(0, extprot.Int(w.Seconds), extprot.Tuple(0, rates...)))
	}
	return extprot.Tuple(0, append(elements, extprot.List(windows...))...)
}

var (
	binaryCount = &layout{head: func(dst []byte, t *totals) []byte {
		return appendInt64(appendOK(dst), int64(t.rows))
	}}
	binarySize = &layout{head: func(dst []byte, t *totals) []byte {
		return appendInt64(appendOK(dst), int64(t.data))
	}}

	binaryKeys = &layout{head: binaryRowCount, row: func(dst []byte, r *row) []byte {
		return appendString(dst, r.key)
	}}
	binaryExists = &layout{head: binaryRowCount, row: func(dst []byte, r *row) []byte {
		return appendBool(dst, r.cells > 0)
	}}

	binarySlice = withOptionalTimestamps(layout{
		head: binaryLastKey,
		row:  func(dst []byte, r *row) []byte { return binaryLastColumn(appendString(dst, r.key), r) },
	})
	// There is one row or none, so their number also says whether the option is present.
	binaryColumns = withOptionalTimestamps(layout{head: binaryRowCount, row: binaryLastColumn})

	binaryValues        = &layout{head: binaryLastKey, row: binaryKeyAndCount, cell: binaryValue}
	binaryStampedValues = &layout{head: binaryLastKey, row: binaryKeyAndCount, cell: binaryStampedValue(timestampOrNow)}
	binaryColumn        = &layout{head: binaryStatusOnly, cell: binaryStampedValue(timestampOrNone)}
	binaryColumnValues  = &layout{
		head: binaryStatusOnly,
		row:  func(dst []byte, r *row) []byte { return appendInt32(dst, r.cells) },
		cell: binaryValue,
	}
)

// withOptionalTimestamps completes a layout whose cells have a field for a timestamp.
// The field says "none" unless the request asks for timestamps.
func withOptionalTimestamps(l layout) *layout {
	stamped := l
	stamped.cell = func(dst []byte, c txn.Cell) []byte {
		dst = appendString(dst, c.Column)
		dst = appendString(dst, c.Value)
		return appendInt64(dst, timestampOrNone(c))
	}
	l.cell = func(dst []byte, c txn.Cell) []byte {
		c.Unstamped = true
		return stamped.cell(dst, c)
	}
	l.withTimestamps = &stamped
	return &l
}

func timestampOrNone(c txn.Cell) int64 {
	if c.Unstamped {
		return noTimestamp
	}
	return c.Timestamp
}

func binaryStatusOnly(dst []byte, _ *totals) []byte { return appendOK(dst) }
func binaryRowCount(dst []byte, t *totals) []byte   { return appendInt32(appendOK(dst), t.rows) }

func binaryLastKey(dst []byte, t *totals) []byte {
	dst = appendPresent(appendOK(dst), t.rows > 0)
	if t.rows > 0 {
		dst = appendString(dst, t.lastKey)
	}
	return appendInt32(dst, t.rows)
}

func binaryKeyAndCount(dst []byte, r *row) []byte {
	return appendInt32(appendString(dst, r.key), r.cells)
}

func binaryLastColumn(dst []byte, r *row) []byte {
	return appendInt32(appendString(dst, r.lastColumn), r.cells)
}

func binaryValue(dst []byte, c txn.Cell) []byte {
	dst = appendPresent(dst, !c.Missing)
	if !c.Missing {
		dst = appendString(dst, c.Value)
	}
	return dst
}

func binaryStampedValue(timestamp func(txn.Cell) int64) func([]byte, txn.Cell) []byte {
	return func(dst []byte, c txn.Cell) []byte {
		dst = binaryValue(dst, c)
		if !c.Missing {
			dst = appendInt64(dst, timestamp(c))
		}
		return dst
	}
}

func appendOK(dst []byte) []byte { return appendInt32(dst, statusOK) }

func appendInt32(dst []byte, n int) []byte   { return binary.LittleEndian.AppendUint32(dst, uint32(n)) }
func appendInt64(dst []byte, n int64) []byte { return binary.LittleEndian.AppendUint64(dst, uint64(n)) }

func appendBool(dst []byte, b bool) []byte {
	if b {
		return append(dst, 1)
	}
	return append(dst, 0)
}

// appendPresent begins an option, whose flag is four bytes wide.
func appendPresent(dst []byte, present bool) []byte { return append(appendBool(dst, present), 0, 0, 0) }

func appendString[T string | []byte](dst []byte, s T) []byte {
	return append(appendInt32(dst, len(s)), s...)
}

func appendOptional(dst, s []byte) []byte {
	dst = appendPresent(dst, s != nil)
	if s != nil {
		dst = appendString(dst, s)
	}
	return dst
}

func appendList[T any](dst []byte, items []T, appendItem func([]byte, T) []byte) []byte {
	dst = appendInt32(dst, len(items))
	for _, item := range items {
		dst = appendItem(dst, item)
	}
	return dst
}
