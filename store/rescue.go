package store

import (
	"bytes"
	"errors"
	"os"
	"slices"

	bolt "go.etcd.io/bbolt"

	"kvd/internal/fsutil"
)

// Loss says what Rescue could not save.
type Loss struct {
	// Keys are live keys that were dropped. The damage may be in the key itself.
	Keys [][]byte
	// Ranges are the spans of live keys whose pages could not be read.
	Ranges []KeyRange
	// LiveBytes is by how much the keys and values fall short of the checkpoint's count.
	LiveBytes int64
	// Unversioned is set if any unversioned entries were dropped.
	Unversioned bool
	// History is set if the history was dropped. Any other loss takes it along.
	History bool
	// Rewound is set if the file's newest commit may have been unreadable, so
	// that the one before it was used.
	Rewound bool
}

// KeyRange is the keys with Low <= key < High. A nil bound is open.
type KeyRange struct{ Low, High []byte }

// Rescue makes a new, whole store file out of what can be read of a damaged
// one, which it does not change. It fails with a *fsutil.DamageError if not even
// the record of a checkpoint is left.
func Rescue(damaged, to string) (Position, Loss, error) {
	file, err := os.Open(damaged)
	if err != nil {
		return Position{}, Loss{}, err
	}
	defer file.Close()
	r := &rescue{}
	if err := r.findCheckpoint(damaged, file); err != nil {
		return Position{}, Loss{}, err
	}
	if err := createFile(to); err != nil {
		return Position{}, Loss{}, err
	}
	db, err := openBolt(to, false)
	if err != nil {
		return Position{}, Loss{}, err
	}
	fillErr := r.fill(db)
	closeErr := closeFile(db)
	if err := errors.Join(fillErr, closeErr); err != nil {
		return Position{}, Loss{}, err
	}
	pos, err := Verify(to)
	return pos, r.loss, err
}

// A rescue is one run of Rescue.
type rescue struct {
	reader  *pageReader
	buckets map[string][]byte // their headers, by name
	last    checkpoint
	// totals counts what was copied, and totals.checkTotals tells if that is all.
	totals *fileCheck
	loss   Loss
}

// findCheckpoint chooses the newer of the file's two commits whose checkpoint can be read.
func (r *rescue) findCheckpoint(path string, file *os.File) error {
	metas := readableMetas(file)
	var err error = &fsutil.DamageError{Path: path, Cause: "both its meta pages are bad"}
	for i, meta := range metas {
		err = r.useCommit(path, file, meta)
		if _, isDamage := errors.AsType[*fsutil.DamageError](err); !isDamage {
			r.loss.Rewound = i > 0 || len(metas) < metaPages
			break
		}
	}
	return err
}

func (r *rescue) useCommit(path string, file *os.File, meta fileMeta) (err error) {
	defer recoverDamage(path, &err)
	r.totals = newFileCheck(path, file, meta)
	r.reader = &pageReader{file: file, fileMeta: meta, onRead: func(page) {}}
	r.buckets = r.reader.readBuckets()
	r.last, err = r.totals.readCheckpoint(r.buckets[string(metaBucket)])
	return err
}

// fill writes the state of the checkpoint to an empty store.
func (r *rescue) fill(db *bolt.DB) error {
	w := &chunkWriter{db: db, runCommit: commitDirectly}
	defer w.rollback()
	for _, name := range dataBuckets {
		r.copyBucket(w, name)
	}
	w.put(metaBucket, checkpointKey, r.last.encode())
	if err := w.commit(); err != nil {
		return err
	}
	if err := undoAfter(db, r.last.pos.Rev); err != nil {
		return err
	}
	if !survives(func() { r.totals.checkTotals(r.last.pos) }) {
		r.loss.History = true
	}
	return db.Update(r.settle)
}

func (r *rescue) copyBucket(w *chunkWriter, name []byte) {
	isLive := bytes.Equal(name, spaceBuckets[live])
	isUnversioned := bytes.Equal(name, spaceBuckets[unversioned])
	noteLoss := func() {
		r.loss.History = true
		r.loss.Unversioned = r.loss.Unversioned || isUnversioned
	}
	walk := tolerantWalk{reader: r.reader, bucket: name}
	walk.intact = func(key, value []byte) {
		r.totals.count(name, key, value)
		w.put(name, key, value)
		w.commitIfLarge()
	}
	walk.damaged = func(key []byte) {
		noteLoss()
		if isLive {
			r.loss.Keys = append(r.loss.Keys, bytes.Clone(key))
		}
	}
	walk.unreadable = func(keys KeyRange) {
		noteLoss()
		if isLive {
			r.loss.addRange(keys)
		}
	}
	walk.run(r.buckets[string(name)])
}

// addRange joins ranges that touch. They must come in order.
func (l *Loss) addRange(keys KeyRange) {
	if n := len(l.Ranges); n > 0 && bytes.Equal(l.Ranges[n-1].High, keys.Low) {
		l.Ranges[n-1].High = bytes.Clone(keys.High)
		return
	}
	l.Ranges = append(l.Ranges, KeyRange{Low: bytes.Clone(keys.Low), High: bytes.Clone(keys.High)})
}

// settle makes the copied records agree with the checkpoint's record.
func (r *rescue) settle(tx *bolt.Tx) error {
	liveKeys := tx.Bucket(spaceBuckets[live])
	var lost [][]byte
	for _, key := range r.loss.Keys {
		if liveKeys.Get(key) == nil { // else undoing has brought back an intact version
			lost = append(lost, key)
		}
	}
	// A record from after the checkpoint is still here only if the history that
	// would have undone it is damaged. What its key held before is unknown.
	ahead, liveBytes := surveySpace(liveKeys, r.last.pos.Rev)
	for _, key := range ahead {
		if err := liveKeys.Delete(key); err != nil {
			return err
		}
	}
	deletedAhead, _ := surveySpace(tx.Bucket(spaceBuckets[dead]), r.last.pos.Rev)
	r.loss.Keys = slices.Concat(lost, ahead, deletedAhead)
	r.loss.LiveBytes = r.last.pos.LiveBytes - liveBytes
	r.loss.History = r.loss.History || r.loss.LiveBytes != 0 || len(r.loss.Keys) > 0
	if !r.loss.History {
		return nil
	}
	r.last.pos.LiveBytes = liveBytes
	return clearHistory(tx, r.last)
}

// surveySpace returns the keys whose records are after rev, and the size of all the others.
func surveySpace(space *bolt.Bucket, rev Revision) (ahead [][]byte, size int64) {
	c := space.Cursor()
	for key, rec := c.First(); key != nil; key, rec = c.Next() {
		h, value := record(rec).split()
		if h.rev > rev {
			ahead = append(ahead, bytes.Clone(key))
		} else {
			size += int64(len(key) + len(value))
		}
	}
	return ahead, size
}
