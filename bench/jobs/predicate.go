package jobs

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"net"

	"kvd/proto/obig/binframe"
	"kvd/proto/obig/extprot"
)

// The tags of the binary framing, which alone has predicates.
const (
	tagRegister = 0
	tagGetSlice = 13
	tagEqual    = 0
	tagKeyRange = 0
)

// The encodings of extprot that its package has no function for.
var (
	none      = []byte{10}
	falseBool = []byte{2, 0}
)

func some(value []byte) []byte { return extprot.Tuple(0, value) }

func encodeString(s string) []byte {
	return append(binary.AppendUvarint([]byte{3}, uint64(len(s))), s...)
}

// binaryFrame frames an encoded request.
func binaryFrame(request []byte) []byte {
	const extprotFormat = 1
	payload := append(binary.LittleEndian.AppendUint32(nil, extprotFormat), request...)
	frame, sum := binframe.Begin(nil, binframe.ID{}, len(payload))
	sum.Add(payload)
	return sum.End(append(frame, payload...))
}

// exchange sends a frame, and returns what follows the status in a successful reply.
func exchange(socket net.Conn, in *bufio.Reader, frame []byte) ([]byte, error) {
	if _, err := socket.Write(frame); err != nil {
		return nil, err
	}
	_, reply, err := binframe.Read(in, 1<<20, func(int) error { return nil })
	if err != nil {
		return nil, err
	}
	result, ok := bytes.CutPrefix(reply, make([]byte, 4))
	if !ok || len(result) < 4 {
		return nil, fmt.Errorf("got the binary reply %.16x, want status 0 and a result", reply)
	}
	return result, nil
}

// predicate reads with an OR of n comparisons, of which only the last holds, for the last row.
func predicate(ctx context.Context, e *Env, n int) (Job, error) {
	const rows = 200
	socket, in, err := e.login(ctx, "BIN")
	if err != nil {
		return Job{}, err
	}
	register := binaryFrame(extprot.Tuple(tagRegister, encodeString(e.name)))
	result, err := exchange(socket, in, register)
	if err != nil {
		return Job{}, err
	}
	handle := int64(binary.LittleEndian.Uint32(result))

	match := key(rows - 1)
	var alternatives [][]byte
	for i := range n {
		toCome := n - 1 - i
		equal := extprot.Tuple(tagEqual, encodeString(key(rows-1+toCome)))
		test := extprot.Tuple(0, encodeString("c"), equal)
		alternatives = append(alternatives, extprot.Tuple(0, extprot.List(test)))
	}
	where := some(extprot.Tuple(0, extprot.List(alternatives...)))
	allKeys := extprot.Tuple(tagKeyRange, extprot.Tuple(0, none, none, falseBool))
	// The fields between the table and the keys ask for no limits and no timestamps.
	frame := binaryFrame(extprot.Tuple(tagGetSlice,
		extprot.Int(handle), encodeString(table), none, none, falseBool, allKeys, where, none))

	// The reply begins with its last key, which is optional, and its number of rows.
	want := binary.LittleEndian.AppendUint32([]byte{1, 0, 0, 0}, uint32(len(match)))
	want = binary.LittleEndian.AppendUint32(append(want, match...), 1)
	run := func(context.Context) error {
		result, err := exchange(socket, in, frame)
		if err == nil && !bytes.HasPrefix(result, want) {
			return fmt.Errorf("got the slice %.40q, want only the row %s", result, match)
		}
		return err
	}
	return Job{Run: run, Repeatable: true}, e.storeRows(ctx, rows)
}
