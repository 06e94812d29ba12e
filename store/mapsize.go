package store

import (
	"errors"
	"fmt"
	"math/bits"
	"os"
	"strings"
	"syscall"
)

const (
	// largestMap is what a writable file is mapped with if the address space has no limit.
	largestMap = 1 << min(36, bits.UintSize-3)
	// smallestMap is above bbolt's step of growth, below which it pads a file to its map.
	smallestMap = 32 << 20
	// runtimeSpace is about the address space that a Go process takes before it has any data.
	runtimeSpace = 3 << 29
	// mapStep is the multiple to which bbolt rounds a large map up. A smaller
	// one is rounded up to a power of two.
	mapStep = 1 << 30
)

// errMapLost reports that bbolt has dropped its map and could not make a larger
// one. That fails the commit and every read after it, but harms no data.
var errMapLost = errors.New("it has outgrown its memory map, and there is no room for a " +
	"larger one; is `ulimit -v` too low?")

// explainWriteError adds errMapLost to the error of a write, if that is its cause.
func explainWriteError(err error) error {
	if strings.Contains(err.Error(), "mmap allocate error") { // bbolt wraps no cause in this
		return fmt.Errorf("%w (%w)", errMapLost, err)
	}
	return err
}

// mapSize returns how much address space to map for writing the file at path.
//
// A file can outgrow its map, but bbolt then waits for every open transaction,
// such as that of a backup, and new readers wait with it. So the map is as
// large as the process's limit (ulimit -v) sensibly allows.
func mapSize(path string) int {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_AS, &limit); err != nil {
		return largestMap
	}
	var fileSize uint64
	if info, err := os.Stat(path); err == nil {
		fileSize = uint64(info.Size())
	}
	return mapSizeWithin(limit.Cur, fileSize)
}

// mapSizeWithin gives a file a third of the address space that the runtime
// leaves. Another third is for the file that replaces it when a snapshot is
// installed, and the rest for the heap. A file that is near its share already
// gets room to grow by half, up to half of the space.
func mapSizeWithin(limit, fileSize uint64) int {
	space := limit - min(limit, runtimeSpace)
	size := max(space/3, min(fileSize+fileSize/2, space/2))
	size = min(max(size, smallestMap), largestMap)
	if size > mapStep {
		return int(size - size%mapStep)
	}
	return 1 << (bits.Len64(size) - 1)
}
