package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"math/rand/v2"
	"slices"
)

const cellSize = 32

var columns = [20]string{
	"a", "b", "c", "d", "e", "f", "g", "h", "i", "j",
	"k", "l", "m", "n", "o", "p", "q", "r", "s", "t",
}

// rowWrites writes whole rows. kvd's reply is a bare OK, so every row is read back afterwards.
func (t trial) rowWrites(ctx context.Context, conns pool) (sample, error) {
	stamps := make([]uint64, t.data.size()) // 0 for a row whose content is unknown
	cell := func(buffer []byte, row int) []byte {
		copy(buffer, t.data.key(row))
		binary.BigEndian.PutUint64(buffer[keySize:], stamps[row])
		return buffer
	}
	s, err := t.measure(ctx, t.callers, 1, func(caller int) operation {
		buffer := make([]byte, cellSize)
		return timed(func(ctx context.Context) error {
			row := rand.IntN(len(stamps)/t.callers)*t.callers + caller // no two callers share a row
			stamps[row] = rand.Uint64()
			err := conns.at(caller).(rowStore).putRow(ctx, t.data.key(row), cell(buffer, row))
			if err != nil {
				stamps[row] = 0
			}
			return err
		})
	})
	if err != nil {
		return s, err
	}
	ctx, cancel := expiring(ctx, patience)
	defer cancel(nil)
	return s, inParallel(ctx, len(stamps), 4*t.callers, func(ctx context.Context, row int) error {
		if stamps[row] == 0 {
			return nil
		}
		values, err := conns.at(row).(rowStore).getRow(ctx, t.data.key(row))
		if err != nil {
			return err
		}
		return checkRow(values, cell(make([]byte, cellSize), row))
	})
}

func checkRow(values [][]byte, want []byte) error {
	differs := func(value []byte) bool { return !bytes.Equal(value, want) }
	if len(values) != len(columns) || slices.ContainsFunc(values, differs) {
		return wrong("a row holds %q, want %d times %q", values, len(columns), want)
	}
	return nil
}
