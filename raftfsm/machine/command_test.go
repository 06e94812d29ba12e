package machine

import (
	"slices"
	"testing"

	"kvd/internal/codec"
	"kvd/store/table"
	"kvd/store/tree"
)

func TestLongCommandsAreNotCopiedOverAndOver(t *testing.T) {
	const items = 100_000
	writes := slices.Repeat([]table.Write{{Table: "t", Key: []byte("k")}}, items)
	commit := Commit{Commit: &table.Commit{Writes: writes}}
	commitData := commit.Append(nil)
	filesData := WriteFiles(make([]tree.Op, items)).Append(nil)
	for name, do := range map[string]func(){
		"encoding a commit": func() { commit.Append(nil) },
		"decoding a commit": func() {
			in := codec.NewReader(commitData[1:])
			new(Machine).readCommit(&in)
		},
		"decoding file writes": func() {
			in := codec.NewReader(filesData[1:])
			readWriteFiles(&in, nil)
		},
	} {
		if got := testing.AllocsPerRun(3, do); got > 4 {
			t.Errorf("%s takes %v allocations", name, got)
		}
	}
}
