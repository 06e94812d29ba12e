// Package logqueue stands between a node and its log, so that a log which is closed,
// full or unread costs lines and never time.
package logqueue

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxBytes bounds the lines that wait. A line that finds no room is dropped.
	maxBytes = 1 << 20
	// retryInterval is how often an idle queue tries a failing output again, to
	// report what was dropped.
	retryInterval = time.Second
	// Close gives up on an output that takes no line for stallLimit, and on any
	// output after closeLimit.
	stallLimit = time.Second
	closeLimit = 5 * time.Second
	// After backlogLimit, Close drops all but the newest keptLines, since those say why
	// the process ends.
	backlogLimit = 3 * time.Second
	keptLines    = 10
)

// Queue is a writer of lines that never blocks and never fails. One goroutine passes
// the lines on to the output, in order. A Queue is safe for concurrent use.
type Queue struct {
	out     io.Writer
	notice  func(dropped uint64) []byte
	dropped atomic.Uint64

	wake     chan struct{} // tells the goroutine of a new line, or of Close
	progress chan struct{} // tells Close that the goroutine has dealt with a line
	done     chan struct{} // closed when the goroutine ends

	mu     sync.Mutex
	lines  []line
	bytes  int    // in lines
	gap    uint64 // how many lines were dropped after the last of lines
	closed bool

	// These belong to the goroutine.
	unreported uint64 // dropped lines that no notice has told of yet
	torn       bool   // the output ends in the middle of a line
}

type line struct {
	text []byte
	gap  uint64 // how many lines were dropped just before this one
}

// New starts a queue, which must be closed. notice returns the line that is written
// in place of dropped lines once the output works again.
func New(out io.Writer, notice func(dropped uint64) []byte) *Queue {
	q := &Queue{
		out:      out,
		notice:   notice,
		wake:     make(chan struct{}, 1),
		progress: make(chan struct{}, 1),
		done:     make(chan struct{}),
	}
	go q.run()
	return q
}

// Write queues text, which is one whole line, or drops it.
func (q *Queue) Write(text []byte) (int, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return len(text), nil
	}
	if q.bytes+len(text) > maxBytes {
		q.gap++
		q.dropped.Add(1)
	} else {
		q.pushLocked(bytes.Clone(text))
	}
	signal(q.wake)
	return len(text), nil
}

func (q *Queue) pushLocked(text []byte) {
	q.lines = append(q.lines, line{text: text, gap: q.gap})
	q.bytes += len(text)
	q.gap = 0
}

// Dropped returns how many lines found the queue full, were refused by the output, or
// were left out by Close.
func (q *Queue) Dropped() uint64 { return q.dropped.Load() }

// Close waits until the queued lines are written, and after them last, which may be
// empty and always finds room. Later lines, and the last of a later Close, are ignored.
// If the output is too slow for all of them, the older lines are dropped.
//
// If the output hangs, Close returns all the same. The goroutine then stays in its
// write, which nothing can interrupt, so Close is for a process that is about to exit.
func (q *Queue) Close(last string) {
	q.mu.Lock()
	if !q.closed && last != "" {
		q.pushLocked([]byte(last))
	}
	q.closed = true
	q.mu.Unlock()
	signal(q.wake)

	hurry := time.After(backlogLimit)
	giveUp := time.After(closeLimit)
	for {
		select {
		case <-q.progress:
		case <-hurry:
			q.dropBacklog()
		case <-q.done:
			return
		case <-time.After(stallLimit):
			return
		case <-giveUp:
			return
		}
	}
}

// dropBacklog drops all waiting lines but the newest keptLines.
func (q *Queue) dropBacklog() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.lines) > keptLines {
		oldest := q.lines[0]
		q.lines = q.lines[1:]
		q.bytes -= len(oldest.text)
		q.lines[0].gap += oldest.gap + 1
		q.dropped.Add(1)
	}
}

func (q *Queue) run() {
	defer close(q.done)
	for {
		next, closed := q.pop()
		q.unreported += next.gap
		q.reportDropped()
		if next.text != nil {
			q.writeLine(next.text)
			signal(q.progress)
			continue
		}
		if closed {
			return
		}
		var retry <-chan time.Time
		if q.unreported > 0 {
			retry = time.After(retryInterval)
		}
		select {
		case <-q.wake:
		case <-retry:
		}
	}
}

// pop takes the oldest line. If there is none, the result has only a gap.
func (q *Queue) pop() (next line, closed bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.lines) == 0 {
		next.gap = q.gap
		q.gap = 0
		return next, q.closed
	}
	next = q.lines[0]
	q.lines[0] = line{}
	q.lines = q.lines[1:]
	q.bytes -= len(next.text)
	return next, q.closed
}

func (q *Queue) reportDropped() {
	if q.unreported == 0 {
		return
	}
	err := q.write(q.notice(q.unreported))
	if err == nil {
		q.unreported = 0
	}
}

func (q *Queue) writeLine(text []byte) {
	err := q.write(text)
	if err != nil {
		q.unreported++
		q.dropped.Add(1)
	}
}

// write puts text on a line of its own, also if a full disk has cut the last one short.
func (q *Queue) write(text []byte) error {
	if q.torn {
		text = append([]byte{'\n'}, text...)
	}
	n, err := q.out.Write(text)
	if n > 0 {
		q.torn = text[n-1] != '\n'
	}
	return err
}

// signal wakes the goroutine that waits on wake, a channel with room for one value.
func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
