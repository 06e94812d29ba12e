package store

import (
	"strings"
	"testing"
)

func TestHistoryBeyondABoundCountsUntilACheckpointHasFreedIt(t *testing.T) {
	const size, bound = 20_000, 210_000
	s := open(t, tempPath(t), Options{})
	for range 50 {
		fill(t, s, 1, strings.Repeat("x", size))
	}
	syncAll(t, s)
	update(t, s, func(b *Batch) { b.RaiseHorizon(b.HorizonKeeping(50, bound)) })
	if got := s.HistoryBeyond(bound); got < 37*size || got > 41*size {
		t.Errorf("%d bytes are beyond the bound, want about 39 values", got)
	}
	syncAll(t, s)
	if got := s.HistoryBeyond(bound); got != 0 {
		t.Errorf("%d bytes are beyond the bound after the checkpoint", got)
	}
}
