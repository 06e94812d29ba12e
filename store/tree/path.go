package tree

import (
	"slices"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

const (
	keyPrefix = 'f'  // starts the key of every file
	separator = 0x01 // stands for a slash in a key
)

// keyBuffer is room on the stack for the key of a usual path.
type keyBuffer [128]byte

// appendKey appends the store key of path.
func appendKey(buf []byte, path string) []byte {
	buf = append(buf, keyPrefix)
	start := len(buf)
	buf = append(buf, path...)
	for i := start; i < len(buf); i++ {
		if buf[i] == '/' {
			buf[i] = separator
		}
	}
	return buf
}

// fileKey returns the store key of path.
func fileKey(path string) []byte { return appendKey(make([]byte, 0, len(path)+1), path) }

// dirKey returns the prefix of the keys of everything below dir.
func dirKey(dir string) []byte {
	key := appendKey(make([]byte, 0, len(dir)+2), dir)
	if dir == "/" {
		return key
	}
	return append(key, separator)
}

// justAfter returns the first key after key.
func justAfter(key []byte) []byte { return append(slices.Clip(key), 0) }

// pastSubtree returns the first key after key and everything below it.
func pastSubtree(key []byte) []byte { return append(slices.Clip(key), separator+1) }

// PathOf returns the path that a store key stands for, if it is a file's.
func PathOf(key []byte) (string, bool) {
	if len(key) == 0 || key[0] != keyPrefix {
		return "", false
	}
	var buf keyBuffer
	path := append(buf[:0], key[1:]...)
	for i, c := range path {
		if c == separator {
			path[i] = '/'
		}
	}
	return string(path), true
}

// CheckPath fails with ErrBadPath or ErrTooLarge unless path is legal.
func CheckPath(path string) error {
	if err := kverr.CheckSize("path size", len(path), limits.Path); err != nil {
		return err
	}
	if !wellFormed(path, false) {
		return kverr.ErrBadPath
	}
	return nil
}

// wellFormed reports whether path is the root, or names that each follow one
// slash. With wildcards, a name may also hold * and ?.
func wellFormed(path string, wildcards bool) bool {
	if path == "/" {
		return true
	}
	if path == "" || path[0] != '/' || path[len(path)-1] == '/' {
		return false
	}
	for i := 1; i < len(path); i++ {
		c := path[i]
		switch {
		case isNameChar(c):
		case c == '/' && path[i-1] != '/':
		case wildcards && (c == '*' || c == '?'):
		default:
			return false
		}
	}
	return true
}

func isNameChar(c byte) bool {
	return ('a' <= c && c <= 'z') ||
		('A' <= c && c <= 'Z') ||
		('0' <= c && c <= '9') ||
		c == '.' || c == '-'
}
