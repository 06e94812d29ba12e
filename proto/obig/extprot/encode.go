package extprot

import (
	"bytes"
	"encoding/binary"
	"math"
)

// Int encodes an int.
func Int(n int64) []byte { return binary.AppendVarint([]byte{wireInt}, n) }

// Long encodes a long.
func Long(n int64) []byte { return binary.LittleEndian.AppendUint64([]byte{wireLong}, uint64(n)) }

// Float encodes a float.
func Float(x float64) []byte {
	return binary.LittleEndian.AppendUint64([]byte{wireFloat}, math.Float64bits(x))
}

// Tuple encodes a tuple of encoded elements.
func Tuple(tag int, elements ...[]byte) []byte { return compound(tag<<4|wireTuple, elements) }

// List encodes a list of encoded elements.
func List(elements ...[]byte) []byte { return compound(wireList, elements) }

// compound encodes a prefix, the size of the rest, the number of elements, and the elements.
func compound(prefix int, elements [][]byte) []byte {
	body := binary.AppendUvarint(nil, uint64(len(elements)))
	body = append(body, bytes.Join(elements, nil)...)
	head := binary.AppendUvarint(nil, uint64(prefix))
	head = binary.AppendUvarint(head, uint64(len(body)))
	return append(head, body...)
}
