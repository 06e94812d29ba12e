package obig

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"kvd/internal/kverr"
	"kvd/proto/filecmd"
	"kvd/proto/obig/textframe"
	"kvd/proto/obig/txn"
)

// The codes that table commands have beside those of filecmd.Code.
const (
	codeBadRequest = 400
	codeInternal   = 500
	codeDeadlock   = 501
	codeConflict   = 502
)

type textFraming struct{}

func (textFraming) appendFailure(dst []byte, err error) []byte {
	return textframe.AppendError(dst, textCode(err))
}

func (textFraming) isInternal(err error) bool { return textCode(err) == codeInternal }

func textCode(err error) int {
	switch {
	case errors.Is(err, errBadRequest), errors.Is(err, txn.ErrHandle):
		return codeBadRequest
	case errors.Is(err, kverr.ErrDeadlock):
		return codeDeadlock
	case errors.Is(err, kverr.ErrConflict), errors.Is(err, kverr.ErrLocksLost):
		return codeConflict
	case errors.Is(err, txn.ErrTopicsLost):
		return filecmd.Code(kverr.ErrTooLarge)
	case errors.Is(err, kverr.ErrInvalidSnapshot):
		return codeInternal
	}
	return filecmd.Code(err)
}

func (textFraming) appendResult(dst []byte, result any) []byte {
	switch r := result.(type) {
	case nil:
		return textframe.AppendOK(dst)
	case txn.ID:
		return textframe.AppendInt(dst, int64(r))
	case foundHandle:
		if r == 0 {
			return textframe.AppendArray(dst, 0)
		}
		return textframe.AppendNumber(textframe.AppendArray(dst, 1), int64(r))
	case txn.Identity:
		if r.Own == 0 {
			return textframe.AppendArray(dst, 0)
		}
		return textframe.AppendNumber(textframe.AppendNumber(textframe.AppendArray(dst, 2), r.Own), r.Outermost)
	case property:
		if r.value == nil {
			return textframe.AppendArray(dst, 0)
		}
		return textframe.AppendElements(dst, r.value)
	case dumped:
		if r.chunk == nil {
			return textframe.AppendArray(dst, 0)
		}
		return textframe.AppendElements(dst, r.chunk, r.cursor)
	case loaded:
		if !r.knownFormat {
			return textframe.AppendError(dst, codeBadRequest)
		}
		return textframe.AppendOK(dst)
	case []string:
		return appendTextStrings(dst, r)
	case txn.Stats:
		return appendTextStrings(dst, statsPairs(r))
	}
	panic(fmt.Sprintf("no text form for %T", result))
}

func appendTextStrings(dst []byte, list []string) []byte {
	dst = textframe.AppendArray(dst, len(list))
	for _, s := range list {
		dst = textframe.AppendElement(dst, s)
	}
	return dst
}

func statsPairs(s txn.Stats) []string {
	decimal := func(x float64) string { return strconv.FormatFloat(x, 'f', 3, 64) }
	pairs := []string{"uptime", decimal(s.Uptime)}
	for i, name := range txn.CounterNames {
		pairs = append(pairs, name, strconv.FormatInt(s.Totals[i], 10))
	}
	for _, window := range s.Windows {
		for i, name := range txn.CounterNames {
			pairs = append(pairs, fmt.Sprintf("%s_per_second_%ds", name, window.Seconds), decimal(window.Rates[i]))
		}
	}
	return pairs
}

var (
	textCount = &layout{head: func(dst []byte, t *totals) []byte { return textframe.AppendInt(dst, int64(t.rows)) }}
	textSize  = &layout{head: func(dst []byte, t *totals) []byte { return textframe.AppendInt(dst, int64(t.data)) }}
	textKeys  = &layout{head: textRowCount, row: textKey}

	textExists = &layout{
		head: textRowCount,
		row:  func(dst []byte, r *row) []byte { return textframe.AppendNumber(dst, int64(r.cells)) },
	}
	textSlice = &layout{
		head: func(dst []byte, t *totals) []byte { return textLastKey(dst, t, 2*t.rows+3*t.cells) },
		row:  func(dst []byte, r *row) []byte { return textframe.AppendNumber(textKey(dst, r), int64(r.cells)) },
		cell: func(dst []byte, c txn.Cell) []byte {
			dst = textframe.AppendElement(textframe.AppendElement(dst, c.Column), c.Value)
			if c.Unstamped {
				return textframe.AppendNil(dst)
			}
			return textframe.AppendNumber(dst, c.Timestamp)
		},
	}
	textValues = &layout{
		head: func(dst []byte, t *totals) []byte { return textLastKey(dst, t, t.rows+2*t.cells+t.missing) },
		row:  textKey,
		cell: func(dst []byte, c txn.Cell) []byte {
			if c.Missing {
				return textframe.AppendNil(dst)
			}
			return textframe.AppendNumber(textframe.AppendElement(dst, c.Value), timestampOrNow(c))
		},
	}
)

func textRowCount(dst []byte, t *totals) []byte { return textframe.AppendArray(dst, t.rows) }
func textKey(dst []byte, r *row) []byte         { return textframe.AppendElement(dst, r.key) }

func textLastKey(dst []byte, t *totals, following int) []byte {
	dst = textframe.AppendArray(dst, 1+following)
	if t.rows == 0 {
		return textframe.AppendNil(dst)
	}
	return textframe.AppendElement(dst, t.lastKey)
}

func timestampOrNow(c txn.Cell) int64 {
	if c.Unstamped {
		return time.Now().UnixMicro()
	}
	return c.Timestamp
}
