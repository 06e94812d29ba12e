package datadir

import "kvd/store"

// Compact gives the free space in a stopped node's store back to the file
// system. It returns the size of the store file before and after.
func Compact(path string) (before, after int64, err error) {
	d, err := openStopped(path)
	if err != nil {
		return 0, 0, err
	}
	defer d.Close()
	before = d.StoreBytes()
	err = store.Compact(d.StorePath())
	return before, d.StoreBytes(), err
}
