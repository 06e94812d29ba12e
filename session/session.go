package session

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"kvd/internal/kverr"
	"kvd/internal/limits"
	"kvd/store"
	"kvd/store/tree"
)

// Dir holds one file per session, whose value is its deadline in decimal Unix nanoseconds.
// It may hold plain files too.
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

// Name returns the name that a session with its file at path would have, if it could have one.
func Name(path string) (string, bool) {
	name, ok := strings.CutPrefix(path, Dir+"/")
	return name, ok && !strings.Contains(name, "/")
}

// FormatDeadline returns the value of a session file.
func FormatDeadline(deadline time.Time) []byte {
	return strconv.AppendInt(nil, deadline.UnixNano(), 10)
}

// StatesDeadline reports whether a session's file with this value would expire.
func StatesDeadline(value []byte) bool { return deadlineOf(value) != never }

// parseDeadline reads the value of a session's file. It returns false if that is no number.
func parseDeadline(value []byte) (nanos int64, ok bool) {
	nanos, err := strconv.ParseInt(string(value), 10, 64)
	return nanos, err == nil
}

// Revision returns the revision at which the named session was made or last renewed,
// or tree.Missing if there is no such session.
func Revision(v *store.View, name string) store.Revision {
	path, err := Path(name)
	if err != nil {
		return tree.Missing
	}
	file, _ := tree.Get(v, path) // a directory is no session
	r, isSession := lookUp(v, name, file)
	if !isSession {
		return tree.Missing
	}
	return cmp.Or(r.renewed, file.Rev)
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
