package session

import (
	"strconv"
	"strings"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
	"kvd/store/tree"
)

// Dir holds one file per session, whose value is its deadline in decimal Unix nanoseconds.
const Dir = "/session"

// lockDir holds files that are deleted with the session that their value names.
const lockDir = "/lock/"

// Path returns the file of the named session, or why the name is not legal.
func Path(name string) (string, error) {
	if strings.Contains(name, "/") {
		return "", kverr.ErrBadPath
	}
	path := Dir + "/" + name
	return path, tree.CheckPath(path)
}

// Name returns the name of the session whose file is at path, if it is such a path.
func Name(path string) (string, bool) {
	name, ok := strings.CutPrefix(path, Dir+"/")
	return name, ok && !strings.Contains(name, "/")
}

// FormatDeadline returns the value of a session file.
func FormatDeadline(deadline time.Time) []byte {
	return strconv.AppendInt(nil, deadline.UnixNano(), 10)
}

// ParseDeadline reads the value of a session file. It returns false if that is
// no number, and such a session never expires.
func ParseDeadline(value []byte) (time.Time, bool) {
	nanos, err := strconv.ParseInt(string(value), 10, 64)
	return time.Unix(0, nanos), err == nil
}

// isLive reports whether the named session has its file.
func isLive(v *store.View, name string) bool {
	path, err := Path(name)
	if err != nil {
		return false
	}
	file, _ := tree.Get(v, path) // a directory is no session
	return file.Rev != tree.Missing
}

// OwnedFiles yields, in ascending order, the paths of the files that will be
// deleted when the named session ends, until yield returns false.
func OwnedFiles(v *store.View, name string, yield func(path string) bool) {
	c, pathStart := scanGroup(v, kindOwned, name)
	for c.Next() {
		if !yield(string(c.Key()[pathStart:])) {
			return
		}
	}
}

// eachOwnerKey visits the key of the kindOwned entry for each session that owns
// the file. There can be two: the one that it is ephemeral in, and under lockDir
// the one that its value names.
func eachOwnerKey(path string, file tree.File, visit func(key []byte)) {
	if file.Session != "" {
		visit(entryKey(kindOwned, file.Session, path))
	}
	if !strings.HasPrefix(path, lockDir) || len(file.Value) >= limits.Path {
		return
	}
	if _, err := Path(string(file.Value)); err == nil {
		visit(entryKey(kindOwned, string(file.Value), path))
	}
}
