package store

import (
	"bytes"
	"os"
)

// receiveBytes is how much a Receiver collects before it writes. It is a
// multiple of every page size.
const receiveBytes = 4 * maxPageSize

// A Receiver writes an export to an empty file, and leaves holes for the free
// pages. A store that has given those back to its disk can be longer than that
// disk, and must still fit on another of the same size.
//
// Only zeros are left out, so the file reads as what was written, whatever that is.
type Receiver struct {
	file *os.File
	buf  []byte

	offset   int64 // in the file, of buf
	stored   int64
	pageSize int64 // 0 unless the file begins with an intact meta page
	usedEnd  int64 // the end of the last page in use, with its overflow pages
}

// NewReceiver returns a Receiver that fills file. Its last write must be followed by Finish.
func NewReceiver(file *os.File) *Receiver {
	return &Receiver{file: file, buf: make([]byte, 0, receiveBytes)}
}

// Stored returns how many bytes are in the file so far, without its holes.
func (r *Receiver) Stored() int64 { return r.stored }

func (r *Receiver) Write(data []byte) (taken int, err error) {
	for taken < len(data) && err == nil {
		count := min(len(data)-taken, receiveBytes-len(r.buf))
		r.buf = append(r.buf, data[taken:taken+count]...)
		taken += count
		if len(r.buf) == receiveBytes {
			err = r.flush()
		}
	}
	return taken, err
}

// Finish completes the file. It neither syncs nor closes it.
func (r *Receiver) Finish() error {
	if err := r.flush(); err != nil {
		return err
	}
	return r.file.Truncate(r.offset) // it may end in a hole
}

// flush writes the runs of pages in buf that are not free.
func (r *Receiver) flush() error {
	if r.offset == 0 {
		meta, ok := decodeMeta(r.buf, 0)
		if ok {
			r.pageSize = meta.pageSize
		}
	}
	size := int64(len(r.buf))
	var runStart int64
	for at := int64(0); r.pageSize > 0 && at+r.pageSize <= size; at += r.pageSize {
		free := r.notePage(r.buf[at:at+r.pageSize], r.offset+at)
		if !free {
			continue
		}
		if err := r.writeRun(runStart, at); err != nil {
			return err
		}
		runStart = at + r.pageSize
	}
	err := r.writeRun(runStart, size)
	r.offset += size
	r.buf = r.buf[:0]
	return err
}

// notePage takes the next page, and reports whether it is free. Zeros within a
// large value are not: Usage takes every hole for a free page.
func (r *Receiver) notePage(p page, offset int64) (free bool) {
	if offset < r.usedEnd {
		return false
	}
	if p.id() == uint64(offset/r.pageSize) {
		r.usedEnd = offset + int64(p.span())*r.pageSize
		return false
	}
	return bytes.Count(p, []byte{0}) == len(p)
}

func (r *Receiver) writeRun(start, end int64) error {
	n, err := r.file.WriteAt(r.buf[start:end], r.offset+start)
	r.stored += int64(n)
	return err
}
