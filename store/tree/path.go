// Package tree is doozer's file system on the store: paths, directories, globs
// and walk order.
//
// Only files are stored. A file's key is its path with each slash replaced by a
// byte below every name character, which makes key order the walk order.
package tree

import (
	"fmt"

	"kvd/internal/kverr"
	"kvd/internal/limits"
)

const (
	keyPrefix = 'f'
	separator = 0x01
)

// keyBuffer is room on the stack for the key of a usual path.
type keyBuffer [128]byte

func appendKey(buf []byte, path string) []byte {
	start := len(buf) + 1
	buf = append(append(buf, keyPrefix), path...)
	for i := start; i < len(buf); i++ {
		if buf[i] == '/' {
			buf[i] = separator
		}
	}
	return buf
}

// dirKey returns what the keys of everything below dir start with.
func dirKey(dir string) []byte {
	key := appendKey(make([]byte, 0, len(dir)+2), dir)
	if dir == "/" {
		return key
	}
	return append(key, separator)
}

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

func isNameChar(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '.' || c == '-'
}

func wellFormed(path string, wildcards bool) bool {
	if path == "" || path[0] != '/' || path != "/" && path[len(path)-1] == '/' {
		return false
	}
	for i := 1; i < len(path); i++ {
		switch c := path[i]; {
		case isNameChar(c), c == '/' && path[i-1] != '/', wildcards && (c == '*' || c == '?'):
		default:
			return false
		}
	}
	return true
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

func badGlob(pattern string) error { return fmt.Errorf("%w: %s", kverr.ErrBadGlob, pattern) }
