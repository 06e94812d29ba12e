package logqueue

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"kvd/internal/testutil"
)

func notice(dropped uint64) []byte { return fmt.Appendf(nil, "dropped %d\n", dropped) }

// disk is a log file with room for so many bytes.
type disk struct {
	mu   sync.Mutex
	room int
	text []byte
}

func (d *disk) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n := min(len(p), d.room)
	d.room -= n
	d.text = append(d.text, p[:n]...)
	if n < len(p) {
		return n, syscall.ENOSPC
	}
	return n, nil
}

func (d *disk) free(room int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.room = room
}

func (d *disk) String() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return string(d.text)
}

func TestFullDiskCostsLinesThatAreReportedWithoutAnotherLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		file := &disk{room: len("one\ntw")}
		q := New(file, notice)
		defer q.Close("")
		for _, word := range []string{"one", "two", "three"} {
			fmt.Fprintln(q, word)
		}
		synctest.Wait()
		file.free(100)
		testutil.Eventually(t, "the notice", func() bool {
			return file.String() == "one\ntw\ndropped 2\n"
		})
		if q.Dropped() != 2 {
			t.Errorf("%d lines are counted", q.Dropped())
		}
	})
}

func TestUnreadOutputKeepsTheOldestLinesAndTheLastMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		q := New(writer, notice)
		fmt.Fprintln(q, "first")
		synctest.Wait()
		long := strings.Repeat("x", maxBytes/4-1) + "\n"
		for range 7 {
			fmt.Fprint(q, long)
		}
		go func() {
			q.Close("last\n")
			writer.Close()
		}()
		synctest.Wait()
		fmt.Fprintln(q, "too late")

		got := strings.ReplaceAll(string(testutil.Value(io.ReadAll(reader))), long, "x ")
		if got != "first\nx x x x dropped 3\nlast\n" || q.Dropped() != 3 {
			t.Errorf("got %q, with %d lines counted", got, q.Dropped())
		}
	})
}

// console takes ten lines a second.
type console struct{ disk }

func (c *console) Write(p []byte) (int, error) {
	time.Sleep(time.Second / 10)
	return c.disk.Write(p)
}

func TestSlowOutputGetsTheLastLinesInPlaceOfOlderOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := &console{disk{room: maxBytes}}
		q := New(out, notice)
		const count = 1000
		for i := range count {
			fmt.Fprintln(q, "line", i+1)
		}
		q.Close("last\n")
		got := out.String()
		<-q.done

		written := uint64(strings.Count(got, "line"))
		hasNotice := strings.Contains(got, string(notice(count-written)))
		if !hasNotice || !strings.HasSuffix(got, "line 1000\nlast\n") {
			t.Errorf("got %q", got)
		}
		if q.Dropped() != count-written {
			t.Errorf("%d lines are written and %d counted", written, q.Dropped())
		}
	})
}
