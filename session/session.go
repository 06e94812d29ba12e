// Package session holds the replicated rules of ownership: checkin sessions,
// the files that end with them, the queues for file locks, and the locks of
// table transactions. It is deterministic and reads no clock.
package session

import (
	"strconv"
	"strings"
	"time"

	"kvd/internal/kverr"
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

// Name returns the session that path is the file of, if any.
func Name(path string) (string, bool) {
	name, ok := strings.CutPrefix(path, Dir+"/")
	return name, ok && !strings.Contains(name, "/")
}

// FormatDeadline returns the value of a session file.
func FormatDeadline(deadline time.Time) []byte {
	return strconv.AppendInt(nil, deadline.UnixNano(), 10)
}

// ParseDeadline reads the value of a session file. A file that holds no number never expires.
func ParseDeadline(value []byte) (time.Time, bool) {
	nanos, err := strconv.ParseInt(string(value), 10, 64)
	return time.Unix(0, nanos), err == nil
}
