package obdump

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

// WriteChunk adds a chunk to a dump file.
func WriteChunk(w io.Writer, chunk []byte) error {
	if _, err := w.Write(binary.LittleEndian.AppendUint32(nil, uint32(len(chunk)))); err != nil {
		return err
	}
	_, err := w.Write(chunk)
	return err
}

// ReadChunk returns the next chunk of a dump file, or io.EOF at its end.
func ReadChunk(r io.Reader) ([]byte, error) {
	var header [headerSize]byte
	_, err := io.ReadFull(r, header[:])
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, ErrTruncated
	}
	if err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint32(header[:])
	if err := kverr.CheckSize("a dump chunk", int(size), limits.Frame); err != nil {
		return nil, err
	}
	var chunk bytes.Buffer
	n, err := io.CopyN(&chunk, r, int64(size))
	if errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%w: a chunk has %d of its %d bytes", ErrTruncated, n, size)
	}
	if err != nil {
		return nil, err
	}
	return chunk.Bytes(), nil
}
