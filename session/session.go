// Package session holds the replicated rules of ownership: checkin sessions,
// the files that end with them, the queues for file locks, and the locks of
// table transactions. It is deterministic and reads no clock.
package session

import (
	"encoding/binary"
	"strconv"
	"strings"
	"time"

	"kvd/internal/codec"
	"kvd/internal/kverr"
	"kvd/store"
	"kvd/store/tree"
)

// Dir holds one file per session, whose value is its deadline in decimal Unix nanoseconds.
const Dir = "/session"

// lockDir holds files that are deleted with the session that their value names.
const lockDir = "/lock/"

// FatalStrikes is the number of strikes that expires a session.
const FatalStrikes = 15

// Ticket identifies a waiting request, or a transaction, among those of all nodes.
type Ticket struct {
	Origin string
	ID     uint64
}

// Outcome ends the wait of a ticket.
type Outcome struct {
	Ticket
	Rev store.Revision // of the file, if a file lock was granted
	Err error
}

// Effects collects what commands did that someone may be waiting for.
type Effects struct {
	Events   []tree.Event
	Outcomes []Outcome
}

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

// Strike is a leader's finding that a session is overdue. A leader that has
// just seen an outage cannot tell a dead client from a delayed one, so it gives
// one strike at a time. Strikes outlive the leader, and a checkin clears them.
type Strike struct {
	Name  string
	Cas   store.Revision
	Count uint64
}

// Strike counts s against its session, and ends the session at FatalStrikes.
func (f *Files) Strike(b *store.Batch, fx *Effects, s Strike) {
	path, err := Path(s.Name)
	if err != nil {
		return
	}
	file, _ := tree.Get(&b.View, path)
	if file.Rev == tree.Missing || file.Rev != s.Cas {
		return
	}
	key := sideKey(strikesOf, s.Name, "")
	if earlier, ok := b.Side(key); ok {
		if in := codec.NewReader(earlier); store.Revision(in.Uint()) == s.Cas {
			s.Count += in.Uint()
		}
	}
	if s.Count < FatalStrikes {
		b.PutSide(key, binary.AppendUvarint(binary.AppendUvarint(nil, uint64(s.Cas)), s.Count))
		return
	}
	f.remove(b, fx, path, file)
	f.settle(b, fx)
}

// The kinds of entry that this package keeps beside the versioned data.
const (
	filesOf   = 'o' // session, path
	strikesOf = 'x' // session
	queueOf   = 'q' // path, arrival: a waiter
	ticketsOf = 't' // origin, id: its key in a queue
)

func sideKey(kind byte, owner, rest string) []byte {
	key := append(make([]byte, 0, len(owner)+len(rest)+2), kind)
	return append(append(append(key, owner...), 0), rest...)
}

func scanSide(b *store.Batch, kind byte, owner string) (c *store.Cursor, prefixSize int) {
	prefix := sideKey(kind, owner, "")
	return b.ScanSide(prefix, store.PrefixEnd(prefix)), len(prefix)
}

func ordered(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }
