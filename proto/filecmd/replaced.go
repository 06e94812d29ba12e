package filecmd

import (
	"kvd/service"
	"kvd/store/tree"
)

const (
	// largeReplaced is the size from which what a write replaces costs far more than the write.
	largeReplaced = 16 << 10
	// While a connection replaces only small files, one write in sampleEvery is measured.
	sampleEvery = 8
	// After a large one, this many writes in a row are.
	alertWrites = 1024
)

// A replacedGauge estimates how much a connection's writes overwrite or delete. That
// has to move to the history, so a pipeline of short requests can be a great deal of
// work, and must be paced like one of large values. Measuring takes a view of the
// store, which most writes are spared. The zero value is ready.
type replacedGauge struct {
	writes int // so far
	alert  int // how many more writes are measured in a row
}

// estimate returns the size of what ops would replace now, or 0 if it has not looked.
func (g *replacedGauge) estimate(reader service.Reader, ops []tree.Op) int {
	g.writes++
	if g.alert == 0 && g.writes%sampleEvery != 0 {
		return 0
	}
	size := reader.Local().ReplacedBytes(ops)
	if size >= largeReplaced {
		g.alert = alertWrites
	} else {
		g.alert = max(0, g.alert-1)
	}
	return size
}
