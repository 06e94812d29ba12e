package raftfsm

import "testing"

func TestSettledRoomCountsOnlyWhatANodeCanGetBack(t *testing.T) {
	const mib = 1 << 20
	busy := diskRoom{diskSpace: diskSpace{total: 320 * mib, free: 88 * mib}, unapplied: 8 * mib}
	busy.Unsaved = 16 * mib
	starved := busy
	starved.free = 8 * mib // too little for the checkpoint that must come first
	for name, c := range map[string]struct {
		room diskRoom
		want int64
	}{
		"at present":           {busy, 0},
		"saved":                {busy.settled(0, 0), 16},
		"saved and trimmed":    {busy.settled(21*mib, 9*mib), 26},
		"without a checkpoint": {starved.settled(60*mib, 0), 0},
	} {
		if got := c.room.writable(); got != c.want*mib {
			t.Errorf("%s: %d bytes are writable, want %d MiB", name, got, c.want)
		}
	}
}

func TestLowDiskKeepsALittleLogWhileHalfItsReserveIsFree(t *testing.T) {
	const mib = 1 << 20
	for free, want := range map[int64]int64{600: 88, 300: 32, 140: 12, 100: 0} {
		room := diskRoom{diskSpace: diskSpace{total: 10_000 * mib, free: free * mib}}
		if trailing, catchUp := room.logRoom(); trailing != want*mib || catchUp < trailing {
			t.Errorf("with %d MiB free it keeps %d and %d bytes, want %d MiB", free, trailing, catchUp, want)
		}
	}
}
