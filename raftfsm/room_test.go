package raftfsm

import "testing"

func TestLowDiskKeepsALittleLogWhileHalfItsReserveIsFree(t *testing.T) {
	const mib = 1 << 20
	for free, want := range map[int64]int64{600: 88, 300: 32, 140: 12, 100: 0} {
		room := diskRoom{diskSpace: diskSpace{total: 10_000 * mib, free: free * mib}}
		if trailing, catchUp := room.logRoom(); trailing != want*mib || catchUp < trailing {
			t.Errorf("with %d MiB free it keeps %d and %d bytes, want %d MiB", free, trailing, catchUp, want)
		}
	}
}
