package store

import (
	"bytes"
	"runtime/debug"

	bolt "go.etcd.io/bbolt"
)

// Peek reads one key as the file of a closed store has it, and changes nothing. It does
// not undo a partial checkpoint or apply masks, so it suits only a key that is written
// once. The item's revision is 0 if the key is missing.
func Peek(path string, key []byte) (item Item, err error) {
	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer recoverDamage(path, &err)
	db, err := openBolt(path, true)
	if err != nil {
		return Item{}, err
	}
	defer db.Close()
	err = db.View(func(tx *bolt.Tx) error {
		rec := bytes.Clone(tx.Bucket(spaceBuckets[live]).Get(key))
		if rec != nil {
			mustBeIntact(key, rec)
			item, _ = version{rec: rec, live: true}.item()
		}
		return nil
	})
	return item, err
}
