package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"syscall"

	"kvd/internal/codec"
	"kvd/internal/fsutil"
)

// Verify checks all of the store file at path, which must not be open, and
// returns its position. It checks the structure of the pages, the checksum of
// every record, and that no key or history is missing. It only reads the file.
// Damage of any kind is a *fsutil.DamageError.
func Verify(path string) (pos Position, err error) {
	file, err := os.Open(path)
	if err != nil {
		return pos, err
	}
	defer file.Close()
	// An open store holds bbolt's exclusive lock. Other failures mean that there are no locks.
	err = syscall.Flock(int(file.Fd()), syscall.LOCK_SH|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return pos, fmt.Errorf("%s is in use by another process", path)
	}
	info, err := file.Stat()
	if err != nil {
		return pos, err
	}

	defer recoverDamage(path, &err)
	if info.Size() == 0 {
		panic("it is empty")
	}
	meta := readNewestMeta(file)
	if info.Size() < meta.size() {
		panic(truncation(info.Size(), meta.size()))
	}
	return newFileCheck(path, file, meta).run(context.Background())
}

func truncation(size, want int64) string {
	return fmt.Sprintf("truncated to %d of %d bytes", size, want)
}

// A fileCheck checks all of one committed state of a file. Its methods panic at damage.
type fileCheck struct {
	pageReader
	// For each page: whether the check has met it, and its checksum at that time.
	seen []bool
	sums []uint32

	liveBytes int64
	// history spans the newest blocks that follow each other without a gap.
	history block
}

func newFileCheck(path string, file io.ReaderAt, meta fileMeta) *fileCheck {
	c := &fileCheck{seen: make([]bool, meta.pages), sums: make([]uint32, meta.pages)}
	c.pageReader = pageReader{path: path, file: file, fileMeta: meta, onRead: c.notePage}
	return c
}

func (c *fileCheck) notePage(p page) {
	id := p.id()
	for part := range slices.Chunk(p, int(c.pageSize)) {
		c.claim(id)
		c.sums[id] = crc32.Checksum(part, codec.Castagnoli)
		id++
	}
}

// claim records the one use that a page may have.
func (c *fileCheck) claim(id uint64) {
	if id < metaPages || id >= c.pages || c.seen[id] {
		panic(fmt.Sprintf("page %d is used twice, or does not exist", id))
	}
	c.seen[id] = true
}

// run returns an error only for a newer format, or because ctx has ended.
func (c *fileCheck) run(ctx context.Context) (Position, error) {
	buckets := c.readBuckets()
	last, err := c.readCheckpoint(buckets[string(metaBucket)])
	if err != nil {
		return Position{}, err
	}
	for _, name := range dataBuckets {
		c.scan(buckets[string(name)], nil, func(key, value []byte) bool {
			checkEntry(name, key, value)
			c.count(name, key, value)
			return ctx.Err() == nil
		})
		if ctx.Err() != nil {
			return Position{}, context.Cause(ctx)
		}
	}
	c.checkTotals(last.pos)
	for _, id := range c.readFreeList() {
		c.claim(id)
	}
	return last.pos, nil
}

// readCheckpoint checks the meta bucket. It returns an error only for a newer format.
func (r *pageReader) readCheckpoint(header []byte) (checkpoint, error) {
	var version, saved []byte
	r.scan(header, nil, func(key, value []byte) bool {
		switch {
		case bytes.Equal(key, versionKey):
			version = bytes.Clone(value)
		case bytes.Equal(key, checkpointKey):
			saved = bytes.Clone(value)
		}
		return true
	})
	if len(version) == 0 || version[0] == 0 {
		panic("not a kvd store")
	}
	if err := fsutil.CheckVersion(r.path, int(version[0]), formatVersion); err != nil {
		return checkpoint{}, err
	}
	return decodeCheckpoint(saved), nil
}

// count adds an intact entry of a bucket to the totals.
func (c *fileCheck) count(bucket, key, value []byte) {
	switch {
	case bytes.Equal(bucket, spaceBuckets[live]):
		_, content := record(value).split()
		c.liveBytes += int64(len(key) + len(content))
	case bytes.Equal(bucket, historyBucket):
		b := parseBlock(key, nil)
		if c.history.last != 0 && b.first == c.history.last+1 {
			b.first = c.history.first
		}
		c.history = b
	}
}

// checkTotals notices entries that are missing although every page is well formed.
func (c *fileCheck) checkTotals(pos Position) {
	historyIsWhole := c.history.first <= pos.Horizon+1 && c.history.last >= pos.Rev
	if pos.Rev > pos.Horizon && !historyIsWhole {
		panic(fmt.Sprintf("the history lacks some of revisions %d to %d", pos.Horizon+1, pos.Rev))
	}
	// During a checkpoint the keys are ahead of the record. See Store.writeLayer.
	unfinished := c.history.last > pos.Rev
	if !unfinished && c.liveBytes != pos.LiveBytes {
		panic(fmt.Sprintf("it holds %d live bytes, and should hold %d", c.liveBytes, pos.LiveBytes))
	}
}

// dataBuckets are the buckets whose entries checkEntry knows.
var dataBuckets = append(spaceBuckets[:], historyBucket)

// checkEntry panics unless the checksums in one entry of a bucket hold.
func checkEntry(bucket, key, value []byte) {
	if !bytes.Equal(bucket, historyBucket) {
		mustBeIntact(key, value)
		return
	}
	b := parseBlock(key, value)
	if b.first < 1 || b.first > b.last {
		panic(fmt.Sprintf("a block of history spans revisions %d to %d", b.first, b.last))
	}
	b.each(b.first, func(Revision, undo) bool { return true })
}
