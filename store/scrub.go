package store

import (
	"bytes"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
)

// A Scrub is one pass over the pages and records of an open store's file, in
// steps. It holds nothing between two steps, and blocks no writer during one.
type Scrub struct {
	store  *Store
	bucket int    // the one of dataBuckets that is being checked
	from   []byte // the key in it at which the next step starts
}

// NewScrub returns a pass that has yet to take its first step.
func (s *Store) NewScrub() *Scrub { return &Scrub{store: s} }

// Done reports whether the pass has reached the end of the file.
func (sc *Scrub) Done() bool { return sc.bucket == len(dataBuckets) }

// Step checks about budget bytes, and at least one record, and returns how many
// bytes it read. Damage is a *fsutil.DamageError, and does not go to Options.Fatal.
func (sc *Scrub) Step(budget int64) (read int64, err error) {
	s := sc.store
	s.mu.RLock()
	tx, meta, err := s.beginPageRead()
	file := s.file // it is closed only after the transaction has ended
	s.mu.RUnlock()
	if err != nil {
		return 0, err
	}
	defer func() { _ = tx.Rollback() }() // fails only if already ended
	defer recoverDamage(s.path, &err)

	reader := pageReader{path: s.path, file: file, fileMeta: meta}
	reader.onRead = func(p page) { read += int64(len(p)) }
	buckets := reader.readBuckets()
	if _, err := reader.readCheckpoint(buckets[string(metaBucket)]); err != nil {
		return read, err
	}
	for !sc.Done() {
		name := dataBuckets[sc.bucket]
		finished := reader.scan(buckets[string(name)], sc.from, func(key, value []byte) bool {
			checkEntry(name, key, value)
			budget -= int64(elementSize + len(key) + len(value))
			if budget <= 0 {
				sc.from = append(bytes.Clone(key), 0)
			}
			return budget > 0
		})
		if !finished {
			break
		}
		sc.bucket++
		sc.from = nil
	}
	return read, nil
}

// beginPageRead begins a transaction that keeps the file's newest committed
// state in place, for a pageReader to read from s.file. The caller holds mu.
func (s *Store) beginPageRead() (*bolt.Tx, fileMeta, error) {
	if s.db == nil {
		return nil, fileMeta{}, ErrClosed
	}
	if err := s.checkLength(s.path); err != nil {
		return nil, fileMeta{}, err
	}
	tx, err := s.beginRead(s.db)
	if err != nil {
		return nil, fileMeta{}, err
	}
	return tx, fileMeta{
		pageSize: s.pageSize,
		root:     uint64(tx.Cursor().Bucket().Root()),
		freeList: noFreeList,
		pages:    uint64(tx.Size() / s.pageSize),
		txID:     uint64(tx.ID()),
	}, nil
}

// beginRead begins a read transaction. bbolt reads the meta pages for that
// while it holds a lock, so the store cannot go on after damage to them.
func (s *Store) beginRead(db *bolt.DB) (*bolt.Tx, error) {
	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer s.fatalOnDamage()
	return db.Begin(false)
}
