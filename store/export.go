package store

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/codec"
)

const (
	// exportReadBytes is how much of the file an Export reads at once.
	exportReadBytes = 256 << 10
	// remapPatience is how long an Export may keep bbolt from growing its memory map.
	remapPatience = 500 * time.Millisecond
)

var (
	errExportClosed = errors.New("the export is closed")
	errReplaced     = errors.New("the store was replaced by a snapshot")
	errRemap        = errors.New("the export gave way to a store that outgrew its memory map")
)

// An Export reads as a store file that holds at least the last checkpoint. It
// makes no copy, but holds a read transaction. So while it is open, the store
// cannot reuse the pages that it frees, and its file grows with the writes (see
// Usage.Pinned). An export can be ended at any time, whatever its reader is
// doing, and Read then fails with the reason.
//
// Only verified bytes are read. OpenExport checks the whole state and notes a
// checksum of each page, and Read compares each page with that. Free pages read
// as zeros.
type Export struct {
	check *fileCheck
	ctx   context.Context // ends with the export, and has the reason
	end   func(reason error)

	next   uint64 // the first page that has yet to be read from the file
	buf    []byte
	unread []byte // the end of buf
}

// OpenExport verifies the store's file, which takes a pass over it, and returns
// it for reading. Damage is a *fsutil.DamageError, and does not go to
// Options.Fatal. The export ends with ctx, and must be closed.
func (s *Store) OpenExport(ctx context.Context) (*Export, error) {
	e, err := s.beginExport(ctx)
	if err != nil {
		return nil, err
	}
	if err := e.verify(); err != nil {
		e.Close()
		return nil, err
	}
	meta := e.check.fileMeta
	e.unread = slices.Concat(meta.encode(0), meta.encode(1))
	e.next = metaPages
	e.buf = make([]byte, exportReadBytes)
	return e, nil
}

// beginExport holds mu throughout, so that Close and Install cannot miss the export.
func (s *Store) beginExport(ctx context.Context) (*Export, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	tx, meta, err := s.beginPageRead()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	e := &Export{check: newFileCheck(s.path, s.file, meta), ctx: ctx}
	var once sync.Once
	e.end = func(reason error) {
		cancel(reason) // first, as the pages may change once the transaction ends
		once.Do(func() { _ = tx.Rollback() })
		s.exports.remove(e)
	}
	s.exports.add(e)
	db := s.db
	s.background.Go(func() { s.watchExport(e, db) })
	return e, nil
}

// watchExport ends e with its context, or when it holds up the store. To grow
// its memory map, bbolt waits for every open transaction, and new ones wait
// behind it. The only sign of that is that a transaction cannot begin.
func (s *Store) watchExport(e *Export, db *bolt.DB) {
	ticker := time.NewTicker(remapPatience / 2)
	defer ticker.Stop()
	for {
		select {
		case <-e.ctx.Done():
			e.end(context.Cause(e.ctx))
			return
		case <-ticker.C:
		}
		blocked := time.AfterFunc(remapPatience, func() { e.end(errRemap) })
		tx, err := s.beginRead(db)
		blocked.Stop()
		if err == nil {
			_ = tx.Rollback() // fails only if already ended
		}
	}
}

// Size returns how many bytes there are to read in all.
func (e *Export) Size() int64 { return e.check.size() }

// Close ends the export. It may be called more than once.
func (e *Export) Close() { e.end(errExportClosed) }

func (e *Export) Read(into []byte) (int, error) {
	if len(e.unread) == 0 {
		if e.next == e.check.pages {
			e.Close() // the receiver may take long yet, and needs no pages for that
			return 0, io.EOF
		}
		if err := e.readPages(); err != nil {
			return 0, err
		}
	}
	n := copy(into, e.unread)
	e.unread = e.unread[n:]
	return n, nil
}

func (e *Export) verify() (err error) {
	defer e.preferEndReason(&err)
	defer recoverDamage(e.check.path, &err)
	_, err = e.check.run(e.ctx)
	return err
}

// readPages refills unread. A run of free pages is not read from the file at all.
func (e *Export) readPages() (err error) {
	defer e.preferEndReason(&err)
	defer recoverDamage(e.check.path, &err)
	c := e.check
	inUse := c.seen[e.next]
	limit := min(c.pages, e.next+uint64(exportReadBytes/c.pageSize))
	end := e.next + 1
	for end < limit && c.seen[end] == inUse {
		end++
	}
	data := e.buf[:int64(end-e.next)*c.pageSize]
	if inUse {
		e.readVerified(data)
	} else {
		clear(data)
	}
	e.unread = data
	e.next = end
	return nil
}

// readVerified reads pages from next on, and panics unless they are as they were verified.
func (e *Export) readVerified(into []byte) {
	c := e.check
	id := e.next
	mustRead(c.file, into, int64(id)*c.pageSize)
	for part := range slices.Chunk(into, int(c.pageSize)) {
		if crc32.Checksum(part, codec.Castagnoli) != c.sums[id] {
			panic(fmt.Sprintf("page %d changed after it was verified", id))
		}
		id++
	}
}

// preferEndReason replaces the outcome of a read if the export has ended. The
// store may have reused the pages since, which would pass for damage.
func (e *Export) preferEndReason(err *error) {
	if e.ctx.Err() != nil {
		*err = context.Cause(e.ctx)
	}
}

// Exporting reports whether an Export is open. It never waits for a batch.
func (s *Store) Exporting() bool { return len(s.exports.list()) > 0 }

// EndExports ends every open Export for the given reason. The next
// transaction of a checkpoint can reuse the pages that they pinned.
func (s *Store) EndExports(reason error) {
	for _, e := range s.exports.list() {
		e.end(reason)
	}
}

// An exportSet holds the exports that have not ended.
type exportSet struct {
	mu   sync.Mutex // taken after Store.mu
	open map[*Export]struct{}
}

func (es *exportSet) add(e *Export) {
	es.mu.Lock()
	defer es.mu.Unlock()
	es.open[e] = struct{}{}
}

func (es *exportSet) remove(e *Export) {
	es.mu.Lock()
	defer es.mu.Unlock()
	delete(es.open, e)
}

func (es *exportSet) list() []*Export {
	es.mu.Lock()
	defer es.mu.Unlock()
	return slices.Collect(maps.Keys(es.open))
}
