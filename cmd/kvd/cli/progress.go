package cli

import (
	"fmt"
	"io"
	"time"
)

// redrawInterval is the least time between two updates of the count.
const redrawInterval = 100 * time.Millisecond

// progress keeps one line on a terminal up to date during a long job, and
// prints nothing anywhere else. It is for one goroutine.
type progress struct {
	out   io.Writer // nil unless a terminal
	label string
	total int64 // not positive if unknown
	bytes int64 // counted even without a terminal
	drawn time.Time
}

// newProgress starts a line on out. total is in bytes, and 0 if unknown.
func newProgress(out io.Writer, label string, total int64) *progress {
	if !isTerminal(out) {
		out = nil
	}
	return &progress{out: out, label: label, total: total, drawn: time.Now()}
}

// showNote starts a line for a job that has nothing to count.
func showNote(out io.Writer, text string) *progress {
	p := newProgress(out, "", 0)
	p.show(text)
	return p
}

// Write counts data, so that io.TeeReader or io.MultiWriter can drive the line.
func (p *progress) Write(data []byte) (int, error) {
	p.add(len(data))
	return len(data), nil
}

func (p *progress) add(bytes int) {
	p.bytes += int64(bytes)
	if p.out == nil || time.Since(p.drawn) < redrawInterval {
		return
	}
	p.drawn = time.Now()
	line := p.label + " " + formatBytes(p.bytes)
	if p.total > 0 {
		line += fmt.Sprintf(" of %s (%d%%)", formatBytes(p.total), min(100, 100*p.bytes/p.total))
	}
	p.show(line)
}

// show replaces the line.
func (p *progress) show(line string) {
	if p.out != nil {
		fmt.Fprint(p.out, "\r\x1b[K", line) // go to the start of the line, and erase it
	}
}

// clear erases the line.
func (p *progress) clear() { p.show("") }
