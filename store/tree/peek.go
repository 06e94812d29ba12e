package tree

import "kvd/store"

// Peek is store.Peek for the value of a file, which is nil if the file is missing.
func Peek(storePath, path string) ([]byte, error) {
	item, err := store.Peek(storePath, fileKey(path))
	if err != nil || item.Rev == Missing {
		return nil, err
	}
	return FileOf(item).Value, nil
}
