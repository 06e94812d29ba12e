package filecmd

import (
	"strings"
	"testing"

	"kvd/service/servicetest"
	"kvd/store/tree"
)

func TestEveryWriteIsMeasuredOnceOneReplacesALargeFile(t *testing.T) {
	s := servicetest.Start(t)
	servicetest.Set(t, s, "/large", strings.Repeat("v", 100_000))
	reader := servicetest.Writer(s).Reader()
	var gauge replacedGauge
	missed := 0
	for range 100 {
		if gauge.estimate(reader, []tree.Op{servicetest.DeleteOp("/large")}) < 100_000 {
			missed++
		}
	}
	if missed != sampleEvery-1 {
		t.Errorf("%d of 100 deletions of a large file were taken for small", missed)
	}
}
