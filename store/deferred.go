package store

import (
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
)

// deferred holds the changes that jobs have yet to make to the versions. Views show
// them as if they were made. The zero value holds none.
type deferred struct {
	masks    *maskMap
	overlays overlaySet
}

// An entryScanner yields the unversioned entries whose keys start with prefix, in order,
// and without that prefix. The bytes are valid only during the call of yield.
type entryScanner func(prefix byte, yield func(key, entry []byte))

// loadDeferred reads the deferred changes of a file that no store has open.
func loadDeferred(db *bolt.DB) (d *deferred, err error) {
	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer recoverDamage(db.Path(), &err)
	err = db.View(func(tx *bolt.Tx) error {
		entries := func(prefix byte, yield func(key, entry []byte)) {
			c := tx.Bucket(spaceBuckets[unversioned]).Cursor()
			key, rec := c.Seek([]byte{prefix})
			for ; key != nil && key[0] == prefix; key, rec = c.Next() {
				mustBeIntact(key, rec)
				_, entry := record(rec).split()
				yield(key[1:], entry)
			}
		}
		d = &deferred{masks: loadMasks(entries), overlays: loadOverlays(entries)}
		return nil
	})
	return d, err
}
