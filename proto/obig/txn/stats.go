package txn

import (
	"iter"
	"sync"
	"time"

	"kvd/store/table"
)

// The counters, in the order of CounterNames.
const (
	writes = iota
	reads
	bytesWritten
	bytesRead
	columnsWritten
	columnsRead
	_ // seeks and near seeks are LevelDB's, and stay 0
	_
	transactions
	counters
)

// CounterNames names the totals and the rates of Stats.
var CounterNames = [counters]string{
	"writes", "reads", "bytes_written", "bytes_read", "columns_written", "columns_read",
	"seeks", "near_seeks", "transactions",
}

const longestWindow = 900 // seconds

// Stats is the table traffic of this node's clients.
type Stats struct {
	Uptime  float64 // seconds
	Totals  [counters]int64
	Windows []Window
}

// Window holds the rates per second over the latest whole seconds.
type Window struct {
	Seconds int64
	Rates   [counters]float64
}

// meter counts traffic, and remembers the totals at the start of each recent second. It
// needs no ticker: each call first fills in the seconds that have passed since the last.
type meter struct {
	start time.Time

	mu     sync.Mutex
	totals [counters]int64
	second int64                              // since start
	marks  [longestWindow + 1][counters]int64 // the totals as each recent second began
}

func (m *meter) advance(uptime time.Duration) {
	now := int64(uptime / time.Second)
	m.second = max(m.second, now-int64(len(m.marks))) // older marks would be overwritten
	for m.second < now {
		m.second++
		*m.mark(m.second) = m.totals
	}
}

func (m *meter) mark(second int64) *[counters]int64 { return &m.marks[second%int64(len(m.marks))] }

func (m *meter) add(counts [counters]int64) {
	uptime := time.Since(m.start)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advance(uptime)
	for i, n := range counts {
		m.totals[i] += n
	}
}

func (m *meter) countWrite(cells iter.Seq[table.Write]) {
	var count, size int64
	for w := range cells {
		count++
		size += int64(len(w.Key) + len(w.Column) + len(w.Value))
	}
	if count > 0 {
		m.add([counters]int64{writes: 1, columnsWritten: count, bytesWritten: size})
	}
}

// CountRead records an answered read.
func (m *Manager) CountRead(columns, bytes int) {
	m.meter.add([counters]int64{reads: 1, columnsRead: int64(columns), bytesRead: int64(bytes)})
}

// Stats returns the figures as of now.
func (m *Manager) Stats() Stats { return m.meter.stats(time.Since(m.meter.start)) }

func (m *meter) stats(uptime time.Duration) Stats {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.advance(uptime)
	s := Stats{Uptime: uptime.Seconds(), Totals: m.totals}
	for _, seconds := range []int64{1, 60, 300, longestWindow} {
		w := Window{Seconds: seconds}
		if span := min(seconds, m.second); span > 0 {
			first := m.mark(m.second - span)
			last := m.mark(m.second)
			for i := range w.Rates {
				w.Rates[i] = float64(last[i]-first[i]) / float64(span)
			}
		}
		s.Windows = append(s.Windows, w)
	}
	return s
}
